"""`estimate` with each option against the facade, and what it withholds and refuses."""

import warnings

import formulaic
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcause as jc
from jaxcause.core import effects as core
from jaxcause.core.bootstrap import multiplier_draws
from tests.effects.common import TERMS, fit

pytestmark = pytest.mark.usefixtures("x64")

KEY = jax.random.key(0)
BY_REGION = {"num_segments": 3}


def matrices_of(data, **values):
    spec = formulaic.model_matrix(TERMS, data).model_spec
    return np.stack([spec.get_model_matrix(data.assign(arm=arm, **values)) for arm in "abc"])


def codes(column):
    return np.unique(column, return_inverse=True)[1]


def estimate(data, outcome="y", settings=None, **columns):
    """Each keyword is an array, or the name of a column."""
    arrays = {k: data[v].to_numpy() if isinstance(v, str) else v for k, v in columns.items()}
    given = matrices_of(data), codes(data["arm"]), data[outcome].to_numpy()
    return core.estimate(KEY, *given, core.Settings(**(settings or {})), **arrays)


def assert_gives(result, table):
    for name in table:
        assert_allclose(np.ravel(getattr(result, name)), table[name], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("outcome", "model", "columns", "question"),
    [
        ("y", {}, {"cluster": "shop", "weights": "w"}, {"relative": True, "interval": "fieller"}),
        ("y", {"cov": "HC3"}, {"counts": "n", "variance": "w"}, {"treated": True}),
        ("y", {}, {"cluster": "shop", "per": "days"}, {"population": True, "sequential": 900}),
        ("y", {"penalty": "ridge"}, {}, {"relative": "ratio", "simultaneous": True}),
        ("visits", {"family": "poisson", "prior": 0.3}, {"exposure": "days"}, {"scale": "link"}),
        ("bought", {"family": "binomial", "link": "probit"}, {"trials": "n", "offset": "w"}, {}),
    ],
)
def test_each_option_gives_the_facades_table(trial, outcome, model, columns, question):
    trial["shop"] = trial["shop"] * 1000 - 7
    settings = model | question | BY_REGION
    result, info = estimate(trial, outcome, settings, segments=codes(trial["region"]), **columns)
    assert info.is_converged and result.estimate.shape == (2, 3)
    assert_gives(result, fit(trial, outcome, **model, **columns).effect("region", **question))


@pytest.mark.parametrize(
    ("outcome", "family", "ways"), [("y", "gaussian", 1), ("visits", "poisson", 2)]
)
def test_absorbed_factors_give_the_facades_table(trial, outcome, family, ways):
    trial["week"], plan = trial.index % 31 * 10 - 50, (1, 1, 1)
    labels = trial["shop"].to_numpy(), trial["week"].to_numpy()
    settings = {"family": family, "num_levels": (50, 31), "allocation": plan} | BY_REGION
    arrays = {"absorb": labels, "cluster": labels[:ways], "segments": codes(trial["region"])}
    result, info = estimate(trial, outcome, settings, **arrays)
    columns = {"absorb": ["shop", "week"], "cluster": ["shop", "week"][:ways]}
    model = fit(trial, outcome, family=family, allocation=dict.fromkeys("abc", 1), **columns)
    with warnings.catch_warnings(action="ignore", category=jc.AssumptionWarning):
        assert_gives(result, model.effect("region"))
    assert info.is_converged and info.allocation_p_value == pytest.approx(model.allocation_p_value)


def test_a_slope_gives_the_facades_table(trial):
    x, y = trial["x"].to_numpy()[:, None], trial["bought"].to_numpy()
    arrays, settings = (x[None] ** np.arange(3), 0 * y, y), core.Settings(family="binomial")
    result, _ = core.estimate(KEY, *arrays, settings, slope=np.hstack([0 * x, x**0, 2 * x]))
    model = jc.fit_effects("bought ~ x + I(x ** 2)", trial, "x", family="binomial")
    assert_gives(result, model.slope())


def test_running_sums_at_given_values_in_a_subset(trial):
    is_chosen = ((trial["w"] > 1) & (trial["n"] != 2)).to_numpy()
    more = {"segments": trial["n"].to_numpy() - 1, "at": matrices_of(trial, x=1.5)}
    result, _ = estimate(trial, "y", {"cumulative": True} | BY_REGION, subset=is_chosen, **more)
    assert np.isnan(result.estimate[:, 1]).all()
    expected = fit(trial).over_time("n", cumulative=True, at={"x": 1.5}, subset=is_chosen)
    assert_gives(jax.tree.map(lambda field: field[:, ::2], result), expected)


def test_further_questions_and_what_is_not_identified(trial):
    data = trial.query("arm != 'b' or region != 'west'")
    result, info = estimate(data, "y", BY_REGION, segments=codes(data["region"]))
    assert info.doubts.is_unidentified.tolist() == [[False, False, True], [False] * 3]
    assert info.fit.is_redundant.sum() == 1
    with warnings.catch_warnings(action="ignore", category=jc.IdentificationWarning):
        model = fit(data)
        assert_gives(result, model.effect("region"))
        assert_gives(core.report(info.means, info.uncertainty)[0], model.baseline("region"))
        assert_gives(core.rank(KEY, info.means, info.uncertainty), model.rank("region"))
    with jax.enable_x64(False):
        single, _ = estimate(data, "y", BY_REGION, segments=codes(data["region"]))
    assert_allclose(single.estimate, result.estimate, atol=1e-4)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rows: rows | {"cluster": 0 * rows["cluster"]},
        lambda rows: rows | {"arm": np.r_[3, rows["arm"][1:]]},
        lambda rows: rows | {"outcome": np.r_[np.nan, rows["outcome"][1:]]},
        lambda rows: rows | {"weights": np.r_[-1, rows["weights"][1:]]},
        lambda rows: rows | {"weights": 1.0 * (np.arange(600) < 6)},
    ],
    ids=["one cluster", "an unknown arm", "a blank", "a negative weight", "too few rows"],
)
def test_what_the_facade_refuses_is_nan(trial, spoil):
    rows = {"matrices": matrices_of(trial), "arm": codes(trial["arm"])}
    rows |= {"outcome": trial["y"].to_numpy(), "weights": trial["w"].to_numpy()}
    rows["cluster"] = trial["shop"].to_numpy()
    assert core.estimate(KEY, **rows)[1].is_usable
    result, info = core.estimate(KEY, **spoil(rows))
    assert np.isnan(result).all() and not info.is_usable


def test_many_blocks_of_rows(trial):
    tiled = trial.loc[np.tile(trial.index, 30)]
    result, _ = estimate(tiled, "bought", {"family": "binomial"})
    assert_gives(result, fit(trial.assign(n=30), "bought", family="binomial", counts="n").effect())


def test_a_family_has_its_usual_link():
    assert core.Family("binomial") == ("binomial", "logit")
    assert core.Family("poisson").link == "log"


@pytest.mark.parametrize(
    "call",
    [
        lambda x: core.Family("probit"),
        lambda x: core.Family("poisson", "identity"),
        lambda x: core.fit_model(x, x[0], family="poisson"),
        lambda x: core.fit_model(x, x[0], cov="hc3"),
        lambda x: core.fit_model(x, x[0], cov="HC3", clusters=x[0], num_clusters=2),
        lambda x: core.baselines(x[None], x[0], link="logistic"),
        lambda x: core.estimate(KEY, x[None], x[0], x[0], segments=x[0]),
        lambda x: core.estimate(KEY, x[None], x[0], x[0], exposure=x[0]),
        lambda x: core.estimate(KEY, x, x[0], x[0]),
        lambda x: multiplier_draws(KEY, x, 5, "rademacher"),
    ],
)
def test_an_unknown_option_is_refused(call):
    with pytest.raises(ValueError) as caught:
        call(np.eye(3))
    assert not isinstance(caught.value, jc.InputError)


def test_whole_numbers_give_their_floats_answers(trial):
    def answers(x, y, counts):
        model = core.fit_model(x, y, counts=counts)
        return model.covariance, core.baselines(x[None], model.coefficients, weights=counts).value

    arrays = np.column_stack([trial["n"] ** 0, trial["shop"]]), trial["y"] > 3, trial["n"]
    whole, floats = (answers(*(np.asarray(a, kind) for a in arrays)) for kind in (None, float))
    jax.tree.map(assert_allclose, whole, floats)
