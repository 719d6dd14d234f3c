"""What a family's `estimate` returns goes into `simulate` and `summary` as it is."""

import pickle
from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcause as jc
from jaxcause.core.estimates import Estimates, normal_estimates
from jaxcause.studies.workloads import WORKLOADS

Result = namedtuple("Result", [*Estimates._fields, "probabilities", "is_decided"])
Info = namedtuple("Info", ["is_converged", "steps", "parts", "unused"])
TRUTH = np.array([0.0, 3.0])


def estimate(key):
    """Withholds the estimate, only its uncertainty, or convergence, each now and then."""
    draw, (luck, *_) = TRUTH + jax.random.normal(key, (2,)), jax.random.uniform(key, (5,))[4:]
    five = normal_estimates(jnp.where(luck < 0.1, jnp.nan, draw), jnp.where(luck < 0.3, jnp.nan, 1))
    five = five._replace(std_error=jnp.broadcast_to(five.std_error, 2))
    info = Info(luck < 0.8, jnp.arange(4), (luck, jnp.ones(3)), None)
    return Result(*five, jnp.ones(3) / 3, luck > 0.5), info


@pytest.mark.parametrize(
    ("experiment", "stem", "has_info"),
    [
        (lambda key: estimate(key)[0], "estimate", False),
        (estimate, "estimate", True),
        (lambda key: {"ours": estimate(key)[0]}, "ours", False),
        (lambda key: {"ours": estimate(key)}, "ours", True),
        (lambda key: dict(zip(["ours", "info"], estimate(key), strict=True)), "ours", True),
    ],
)
def test_a_result_is_one_estimator_and_what_it_withholds_is_counted(experiment, stem, has_info):
    values = jc.simulate(estimate, 200).values
    luck, errors = values["info"]["parts_0"], values["estimate"] - TRUTH
    is_kept = (luck >= 0.1) & ((luck < 0.8) | (not has_info))
    has_interval = is_kept & (luck >= 0.3)

    run = pickle.loads(pickle.dumps(jc.simulate(experiment, 200)))
    summary = run.summary(TRUTH)
    rows = summary.loc[[f"{stem}[0]", f"{stem}[1]"]]
    assert len(summary) == 6 and summary["bias"].count() == 2
    assert_allclose(rows["failures"], (~is_kept).sum())
    assert_allclose(rows[["no_interval", "no_p_value"]], (is_kept & ~has_interval).sum())
    assert_allclose(rows["bias"], errors[is_kept].mean(axis=0))
    assert_allclose(rows["coverage"], (np.abs(errors[has_interval]) < 1.959964).mean(axis=0))
    streamed = jc.simulate(experiment, 200, truth=TRUTH, keep_values=False, batch_size=64)
    assert_allclose(streamed.summary(), summary, atol=1e-12)
    assert "failures" in str(run)


@pytest.mark.parametrize("workload", WORKLOADS, ids=lambda each: each.family)
def test_each_family_goes_in_as_it_is(workload):
    arrays = workload.draw(np.random.default_rng(0), 400 if workload.rows > 100 else 40)
    run = jc.simulate(lambda key: workload.estimate(key, *arrays), 1)
    found, low, high = (run.values[name].ravel() for name in ("estimate", "ci_low", "ci_high"))
    rows = run.summary(truth=0.1).iloc[: found.size]
    assert run.values["info"]["is_converged"].all() and not rows["failures"].any()
    assert_allclose(rows["bias"], found - 0.1, atol=1e-12)
    assert_allclose(rows["coverage"], (low <= 0.1) & (high >= 0.1))
