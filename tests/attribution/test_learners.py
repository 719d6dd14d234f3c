"""The facade with learners that are not a fixed basis."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxcause as jc
from tests.attribution.data import CHAIN, LINEAR, assert_near, chain

pytestmark = pytest.mark.filterwarnings("ignore::jaxcause.errors.OverlapWarning")


@dataclass(frozen=True)
class LeastSquares:
    """A learner as a user would write one."""

    def regress(self, key, features, target, weights):
        design = jnp.column_stack([jnp.ones(len(features)), features])
        gram = (design.T * weights) @ design + 1e-9 * jnp.eye(design.shape[1])
        return jnp.linalg.solve(gram, (design.T * weights) @ target)

    def predict(self, model, features):
        return model[0] + features @ model[1:]


@dataclass(frozen=True)
class Overconfident:
    """Log odds three times too steep in the sum of the columns' own slopes."""

    def classify(self, key, features, target, weights):
        return 12 * LeastSquares().regress(key, features, target - 0.5, weights)

    predict = LeastSquares.predict


def test_auto_finds_a_curve_in_the_outer_regression_alone():
    rng = np.random.default_rng(0)

    def draw(shift):
        x = rng.normal(shift, 1, 2000)
        m = 2 * np.cos(2 * x) + rng.normal(size=2000)
        return pd.DataFrame({"x": x, "m": m, "y": m + rng.normal(size=2000)})

    change = jc.attribute_change(draw(0), draw(0.6), **CHAIN)
    assert_near(change.to_frame(), [2 * np.exp(-2) * (np.cos(1.2) - 1), 0, 0])
    assert "splines" in change.learners.loc["x", "regressor"]
    assert "splines" in " ".join(str(change).split())


def test_auto_stays_linear_on_straight_data_and_survives_a_wild_value():
    chosen = pd.concat(jc.attribute_change(*chain(seed=s), **CHAIN).learners for s in range(10))
    assert (chosen == "linear").mean(axis=None) > 0.75
    old, new = chain()
    old.loc[0, "x"] = 1e9
    assert_near(jc.attribute_change(old, new, **CHAIN).to_frame(), [1, 0.5, 0])


def test_scikit_learn_estimators_and_own_learners_agree():
    old, new = (s.assign(w=1 + np.arange(len(s)) % 2) for s in chain())
    ours = jc.attribute_change(
        old, new, weights="w", regressor=LeastSquares(), classifier="linear", **CHAIN
    )
    theirs = jc.attribute_change(
        old,
        new,
        weights="w",
        regressor=make_pipeline(StandardScaler(), LinearRegression()),
        classifier=LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12),
        **CHAIN,
    )
    assert_allclose(theirs.to_frame(), ours.to_frame(), atol=1e-6)
    assert_near(ours.to_frame(), [1, 0.5, 0])
    with pytest.raises(jc.InputError, match="takes no sample_weight"):
        jc.attribute_change(
            old, new, weights="w", regressor=KNeighborsRegressor(), classifier="linear", **CHAIN
        )


@pytest.mark.parametrize(
    ("regressor", "classifier"), [("boosting", "riesz"), ("lasso", "boosting")]
)
def test_named_learners_recover_the_shares(regressor, classifier, capsys):
    change = jc.attribute_change(
        *chain(0.5, 0.3), regressor=regressor, classifier=classifier, progress=True, **CHAIN
    )
    assert_near(change.to_frame(), [0.5, 0.3, 0])
    assert "regressor" in capsys.readouterr().err


def test_a_later_counterfactual_repeats_the_decompositions_fits():
    change = jc.attribute_change(
        *chain(), regressor=LeastSquares(), classifier="linear", decomposition="path", **CHAIN
    )
    first_step = change.counterfactual((1, 0, 0)).estimate - change.old.estimate
    assert first_step == pytest.approx(change.to_frame()["estimate"].iloc[0])


def test_several_targets_on_the_tree():
    change = jc.attribute_change(
        *chain(0, 0), regressor=LeastSquares(), classifier="linear", statistic="variance", **CHAIN
    )
    assert_near(change.to_frame(), [0, 0, 0])


@pytest.mark.parametrize("covariates", [None, "w"])
def test_independent_causes_and_sampled_orders(covariates):
    rng = np.random.default_rng(0)
    shifts = np.array([0.4, 0, -0.3, 0.2])

    def draw(is_new):
        w = rng.normal(0.4 * is_new * bool(covariates), 1, 2000)
        x = rng.normal(shifts * is_new, 1, (2000, 4)) + 0.5 * bool(covariates) * w[:, None]
        return pd.DataFrame(x, columns=list("abcd")).assign(
            w=w, y=x.sum(axis=1) + rng.normal(w) + 0.5 * is_new
        )

    samples = draw(0), draw(1)
    settings = {
        "outcome": "y",
        "regressor": LeastSquares(),
        "classifier": "linear",
        "covariates": covariates,
    }
    independent = jc.attribute_change(*samples, graph={"y": list("abcd")}, **settings)
    assert_near(independent.to_frame(), [*shifts, 0.5])
    sampled = jc.attribute_change(*samples, causes=list("abcd"), permutations=16, **settings)
    frame = sampled.to_frame()
    assert_near(frame, [*shifts, 0.5])
    assert frame["sampling_error"].between(1e-9, 0.03).all()
    assert frame["estimate"].sum() == pytest.approx(sampled.total.estimate)


@pytest.mark.parametrize("how", [{"calibration": "isotonic"}, {"split": (0.4, 0.2, 0.4)}])
def test_calibration_repairs_an_overconfident_classifier(how):
    samples = chain(0.5, 0, rows=16_000)  # The split's noise is then a quarter of the tolerance.
    settings = {"method": "reweighting", "classifier": Overconfident(), **CHAIN}
    assert jc.attribute_change(*samples, **settings).to_frame().loc["x", "estimate"] > 1.2
    repaired = jc.attribute_change(*samples, **settings, **how).to_frame()
    assert_allclose(repaired["estimate"], [0.5, 0, 0], atol=0.2)


def test_a_split_evaluates_on_its_last_share_alone():
    whole = jc.attribute_change(*chain(), **CHAIN, **LINEAR)
    quarter = jc.attribute_change(*chain(), split=(0.75, 0, 0.25), **CHAIN)
    assert quarter.total.std_error == pytest.approx(2 * whole.total.std_error, rel=0.08)
    assert "1,000 evaluation rows" in " ".join(str(quarter).split())
    assert_near(quarter.to_frame(), [1, 0.5, 0])
