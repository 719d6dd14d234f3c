"""`estimate`: what it decides and withholds, and what its answer does not depend on."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxcause as jc
from jaxcause.core import direction as core
from jaxcause.core.direction.coefficient import condense
from tests.direction.samples import chain, laplace_chain

KEY = jax.random.key(0)
X, Y = laplace_chain().to_numpy().T
LAPLACE = core.Settings(noise="laplace")
NAIVE = {"noise": "laplace", "cs": [0.4], "rhos": [0.5], "estimator": "naive", "draws": 400}


def numbers(found):
    return np.append(found.coefficient(), [found.probability, found.probability_reverse])


@pytest.mark.filterwarnings("ignore::jaxcause.JaxcauseWarning")
@pytest.mark.parametrize("options", [{}, {"noise": "laplace"}, NAIVE], ids=str)
@pytest.mark.parametrize("form", ["plain", "ranks", "rounded"])
def test_no_answer_depends_on_row_order_or_table_library(form, options):
    """Ranks tie in skew and kurtosis, and rounded rows tie with each other."""
    rng = np.random.default_rng(1)
    data = chain(rng.exponential, rows=101)
    data = {"plain": data, "ranks": data.rank(), "rounded": data.round(1)}[form]
    first = jc.infer_direction(data, "x", "y", **options)
    for library in (pd.DataFrame, pl.DataFrame, pa.table):
        order = rng.permutation(len(data))
        table = library({name: data[name].to_numpy()[order] for name in data})
        found = jc.infer_direction(table, "x", "y", **options)
        assert (found.cause, found.notes) == (first.cause, first.notes)
        np.testing.assert_allclose(numbers(found), numbers(first), rtol=1e-9)


def test_an_uneven_grid_is_read_in_the_callers_signs_and_order():
    data, options = laplace_chain(), {"noise": "laplace", "cs": [0.2, 0.6]}
    usual = jc.infer_direction(data, "x", "y", rhos=[0.5], **options).models()
    turned = jc.infer_direction(data * [1, -1], "y", "x", rhos=[-0.5], **options).models()
    both = usual.merge(turned, left_on=["cause", "c1", "c2"], right_on=["cause", "c2", "c1"])
    assert len(both) == 8
    np.testing.assert_allclose(both["log_evidence_x"], both["log_evidence_y"], atol=1e-6)


def test_probabilities_are_in_the_callers_order(x64):
    forward, backward = core.estimate(KEY, X, Y, LAPLACE)[0], core.estimate(KEY, Y, X, LAPLACE)[0]
    assert (forward.arrow, backward.arrow) == (core.FORWARD, core.BACKWARD)
    assert forward.probabilities[core.FORWARD] > 0.5
    assert forward.is_decided == (forward.probabilities[core.FORWARD] > 0.9)
    np.testing.assert_allclose(forward.probabilities, np.array(backward.probabilities)[[1, 0, 2]])
    assert forward.ci_low < 1.5 < forward.ci_high


def test_a_given_cause_is_never_decided(x64):
    result, _ = core.estimate(KEY, X, Y, core.Settings(noise="laplace", cause="x2"))
    assert result.probabilities.tolist() == [0, 1, 0] and not result.is_decided


@pytest.mark.parametrize("x2", [np.full(100, 0.1), 3 * X + 1, np.append(Y[1:], np.nan)])
def test_what_the_facade_refuses_is_withheld(x64, x2):
    result, info = core.estimate(KEY, X, x2, LAPLACE)
    assert np.isnan(np.hstack(result[:6])).all() and not result.is_decided and not info.is_converged


def test_columns_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="one length"):
        core.estimate(KEY, X, Y[1:])


def test_condensed_draws_keep_their_summary(x64):
    rng = np.random.default_rng(0)
    draws, weights = 1 + rng.standard_t(5, 50_000), rng.random(50_000)
    whole = core.coefficient_estimates(draws, weights, 0.95)
    condensed = core.coefficient_estimates(*condense(draws, weights), 0.95)
    np.testing.assert_allclose(condensed, whole, atol=0.003 * whole.std_error)
    assert condensed.p_value == pytest.approx(float(whole.p_value), abs=1e-12)
