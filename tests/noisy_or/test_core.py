import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcause as jc
from jaxcause.core import noisy_or as core
from jaxcause.core.noisy_or import tails
from jaxcause.errors import Notes
from jaxcause.noisy_or.cells import read_cells
from tests.noisy_or.rows import survey

pytestmark = pytest.mark.usefixtures("x64")

KEY = jax.random.key(0)
FOUR_CELLS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


def table(result):
    return np.column_stack(result)


def test_least_squares_groups_rows_and_fills_the_table_of_levels():
    data = survey(rows=300, tv=0.5, web=0.3).assign(region=np.resize(list("abc"), 300))
    data = data[(data["region"] != "c") | (data["tv"] == 0)]
    options = {"method": "constrained", "fill_empty": 0.4}
    fit = jc.fit_noisy_or(data, "bought", ["tv", "web", "region"], **options)
    present = pd.get_dummies(data.drop(columns="bought")).to_numpy(int)
    result, info = core.estimate(
        KEY, present, data["bought"].to_numpy(), core.Settings(**options), levels=(None, None, 3)
    )
    np.testing.assert_allclose(table(result), fit.to_frame(), atol=1e-9)
    assert info.filled_cells == 2 and info.is_reference.sum() == 1


def test_fractions_without_trials_are_rates_and_a_saturated_table_has_no_intervals():
    rates = np.array([0.1, 0.8, 0.56, 0.92])
    fit = jc.fit_noisy_or(pd.DataFrame(FOUR_CELLS).assign(rate=rates), "rate", [0, 1])
    result, _ = core.estimate(KEY, FOUR_CELLS, rates, weights=np.ones(4))
    np.testing.assert_allclose(table(result), fit.to_frame(), atol=1e-8)
    result, info = core.estimate(KEY, FOUR_CELLS, rates, weights=np.array([1.0, 1, 1, 0]))
    np.testing.assert_allclose(result.estimate, [0.1, 1 - 0.2 / 0.9, 1 - 0.44 / 0.9])
    assert np.isnan(table(result)[:, 1:]).all() and not info.has_intervals


@pytest.mark.parametrize(
    ("present", "events", "reason"),
    [
        (FOUR_CELLS, [9, 9, 9, 9], "is_event_certain"),
        (FOUR_CELLS[:, [0, 0]], [1, 5, 2, 6], "is_tangled"),
        (FOUR_CELLS * 2, [1, 5, 2, 6], "is_invalid"),
        (FOUR_CELLS, [1, 5, 2, 10], "is_invalid"),
        (FOUR_CELLS, [1, 5, 2, np.nan], "is_invalid"),
    ],
)
def test_what_the_facade_refuses_is_withheld(present, events, reason):
    result, info = core.estimate(KEY, present, np.array(events, float), trials=np.full(4, 9))
    assert np.isnan(table(result)).all()
    assert getattr(info.refusals, reason) and not info.is_converged


def test_a_constant_cause_alone_is_withheld():
    present = FOUR_CELLS * [1, 0]
    result, info = core.estimate(KEY, present, np.array([1.0, 5, 2, 6]), trials=np.full(4, 9))
    np.testing.assert_allclose(result.estimate, [3 / 18, 1 - 7 / 15, np.nan])
    assert np.isnan(table(result)[2]).all() and info.is_converged


def test_unknown_options_and_shapes_are_refused():
    with pytest.raises(ValueError, match="method must be one of"):
        core.fit_least_squares(FOUR_CELLS, np.ones(4), np.full(4, 2), method="lasso")
    with pytest.raises(ValueError, match="must have the shape"):
        core.estimate(KEY, FOUR_CELLS, np.ones(3))


def test_whole_numbers_and_booleans_give_their_floats_answers():
    @jax.jit
    def steps(hazards, present, events, trials, is_free):
        cells = present, events, trials
        return (
            core.strength(events),
            core.fit_least_squares(*cells, is_free).hazards,
            core.goodness(hazards, *cells),
            core.wald_errors(hazards, *cells, is_free),
            core.ols_errors(*cells, is_free),
            core.attribute(hazards, present, events),
            core.fired(hazards, present),
            core.weighted_gram(present, events),
        )

    whole = np.array([1, 2, 1]), FOUR_CELLS > 0, np.arange(4) > 1, np.full(4, 3), np.ones(3, int)
    floats = (*(each.astype(float) for each in whole[:4]), np.full(3, True))
    jax.tree.map(np.testing.assert_allclose, steps(*whole), steps(*floats))


@pytest.mark.parametrize("causes", [3, 40])
def test_cells_are_the_groups_that_pandas_finds(causes):
    flags = pd.DataFrame(np.random.default_rng(0).random((300, causes + 1)) < 1.5 / causes)
    present, events = flags.to_numpy()[:, :-1], flags[causes].to_numpy(float)
    cells = jax.device_get(jax.jit(core.group_rows)(present, events, np.ones(300)))
    found = [(tuple(row), *counts) for row, *counts in zip(*cells, strict=True) if counts[1]]
    groups = flags.groupby(list(range(causes)))[causes]
    assert sorted(found) == [(key, rows.sum(), len(rows)) for key, rows in groups]
    assert (np.diff((cells.events > 0).astype(int)) <= 0).all()


@pytest.mark.parametrize("freedom", [1, 2, 7, 300, 20_001])
def test_tails_match_scipy(freedom):
    values, spare = np.array([-np.inf, -2, 0, 1e-9, 0.3, 4, 25, np.inf]), np.float64(freedom)
    found = jax.jit(tails.upper_tail)(values, spare, False)
    np.testing.assert_allclose(found, stats.t.sf(values, freedom), rtol=1e-8)
    for level in (0.01, 0.95, 0.999999):
        found = jax.jit(tails.critical_value)(np.float64(level), spare, False)
        assert found == pytest.approx(stats.t.isf((1 - level) / 2, freedom), rel=1e-8)
    for value in (0, freedom, stats.chi2.isf(1e-12, freedom), np.inf):
        found = jax.jit(tails.chi_square_tail, static_argnums=2)(1.0 * value, freedom, 20_001)
        assert found == pytest.approx(stats.chi2.sf(value, freedom), rel=1e-8, abs=0)


@pytest.fixture(scope="module")
def many_causes():
    """Sparse, with causes that do nothing, one that is sure, and two that mostly go together."""
    strengths = {f"x{k}": [0.0, 0.1, 0.3][k % 3] for k in range(39)}
    data = survey(rows=6000, prevalence=0.08, sure=1.0, **strengths)
    data["x0"] = data["x2"] ^ (np.arange(6000) % 40 == 0)
    return read_cells(data, "bought", list(data)[:-1], None, None, Notes())


def test_lists_of_causes_give_what_flags_give(many_causes):
    listed, (present, events, trials) = many_causes.encoded(), many_causes.arrays
    assert isinstance(listed, core.Listed)
    design = np.column_stack([np.ones(len(trials)), present])
    np.testing.assert_allclose(core.weighted_gram(listed, trials), design.T * trials @ design)
    found, wanted = (core.fit_likelihood(each, events, trials) for each in (listed, present))
    np.testing.assert_allclose(found.hazards, wanted.hazards, atol=1e-12)


def test_the_quadratic_profile_meets_its_tolerance_at_the_bounds_too(many_causes):
    present, events, trials = many_causes.arrays
    listed = many_causes.encoded()
    best = np.asarray(core.fit_likelihood(listed, events, trials).hazards)
    found = core.profile(best, listed, events, trials, np.full(41, True), exact=False)
    assert found.is_converged.all() and (best == 0).any() and np.isinf(best[1])

    design, best = np.column_stack([np.ones(len(trials)), present]), np.minimum(best, 100)
    odds = 1 / np.expm1(design @ best)
    gradient = (events * odds - (trials - events)) @ design
    information = design.T * (events * odds * (1 + odds)) @ design

    def log_likelihood(hazards):
        total = design @ hazards
        return (
            events @ np.log(-np.expm1(-np.where(events > 0, total, 1))) - (trials - events) @ total
        )

    def root_deviance(term, strength):
        """The others minimise the quadratic model, by SciPy's non-negative least squares."""
        moved, others = best.copy(), ~np.isin(np.arange(41), [term, 1])
        moved[term] = -np.log1p(-strength)
        if term != 1:
            pull = gradient + information[:, others] @ best[others]
            pull -= information[:, term] * (moved[term] - best[term])
            lower = np.linalg.cholesky(information[others][:, others])
            moved[others] = optimize.nnls(lower.T, np.linalg.solve(lower, pull[others]))[0]
        with np.errstate(divide="ignore"):
            return np.sqrt(max(2 * (log_likelihood(best) - log_likelihood(moved)), 0))

    for term, (low, high, at_zero, _) in enumerate(table(found)):
        for limit in {low, high} - {0, 1}:
            assert root_deviance(term, limit) == pytest.approx(1.959964, rel=1e-3)
        assert root_deviance(term, 0) == pytest.approx(np.sqrt(at_zero), rel=1e-4, abs=1e-4)
        assert (low == 0) == (at_zero < 1.959964**2)


@pytest.mark.parametrize("is_cheap", [True, False])
def test_the_profile_is_chosen_by_the_cells_and_not_by_the_padding(is_cheap):
    random, rows = np.random.default_rng(0), 350
    present = random.random((rows, 125)) < 0.03
    # With 126 terms the profile refits for up to 239 cells with events.
    events = np.where(np.arange(rows) < (20 if is_cheap else 300), 1 + present[:, :9].sum(1), 0)
    result, info = core.estimate(KEY, present, events, trials=np.full(rows, 30))
    assert info.is_approximate != is_cheap and info.is_converged
    assert (result.ci_low <= result.estimate).all() and (result.estimate < result.ci_high).all()
