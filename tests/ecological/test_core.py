import jax
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog

from jaxcause.core import ecological as core
from jaxcause.core.ecological.directions import Direction
from jaxcause.core.ecological.objective import conditional_likelihood
from tests.checks import assert_float32_agrees, assert_lowers_for_cuda
from tests.ecological.tables import LOYAL, district, margins


def test_the_likelihood_is_students_t_and_the_gradient_is_its_slope(x64):
    rows, columns = margins(district(groups=40))
    ones, tuning = np.ones(len(rows)), core.Tuning(trend=1.0)
    direction = Direction.of(rows.T, columns.T, np.full(3, True), ones, ones, 0.5 * ones)
    expand = jax.jit(lambda x: conditional_likelihood(x, np.full((3, 3), True), direction, tuning))

    def direct(logits):
        table = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
        plane = np.linalg.svd(np.ones((1, 3)))[2][1:]
        total = 0
        for given, seen in zip(rows, columns, strict=True):
            covariance = np.diag(given @ table) - table.T * given @ table + 0.05 * np.eye(3)
            shape = 1.5 * plane @ covariance @ plane.T
            law = stats.multivariate_t(plane @ (given @ table), shape, tuning.degrees_of_freedom)
            total += law.logpdf(plane @ seen)
        return total

    here, there = np.random.default_rng(0).normal(size=(2, 3, 3))
    assert expand(there).value - expand(here).value == pytest.approx(direct(there) - direct(here))
    slope = (direct(here + 1e-5 * there) - direct(here - 1e-5 * there)) / 2e-5
    assert np.vdot(expand(here).gradient, there) == pytest.approx(slope, rel=1e-6)


def test_bounds_are_those_of_a_linear_programme(x64):
    rows, columns = margins(district(groups=4))
    lower, upper = np.reshape(core.count_bounds(rows, columns), (2, 4, 9))
    sums = np.vstack([np.repeat(np.eye(3), 3, axis=1), np.tile(np.eye(3), 3)])
    for group, cell in np.ndindex(4, 9):
        totals = np.append(rows[group], columns[group])
        ends = [
            sign * linprog(sign * np.eye(9)[cell], A_eq=sums, b_eq=totals).fun for sign in (1, -1)
        ]
        assert [lower[group, cell], upper[group, cell]] == pytest.approx(ends)


def test_multiplicity_is_repeating_a_group(x64):
    rows, columns = margins(district(table=LOYAL))
    times = np.arange(len(rows)) % 3
    weighted = core.fit_least_squares(rows, columns, multiplicity=times * 1.0)
    repeated = core.fit_least_squares(rows.repeat(times, axis=0), columns.repeat(times, axis=0))
    np.testing.assert_allclose(weighted.probabilities, repeated.probabilities, atol=1e-9)


def test_districts_of_different_shapes_fit_in_one_vmap(x64):
    rows, columns = margins(district())
    small = rows[:40] @ [[1, 0, 0], [0, 1, 0], [0, 1, 0]], columns[:40]
    stacked = [
        np.stack([a, np.pad(b, ((0, 20), (0, 0)))])
        for a, b in zip((rows, columns), small, strict=True)
    ]
    together = jax.vmap(core.fit_likelihood)(*stacked)
    alone = core.fit_likelihood(small[0][:, :2], small[1])
    assert together.is_converged.all() and not together.probabilities[1, 2].any()
    np.testing.assert_allclose(together.probabilities[1, :2], alone.probabilities, atol=1e-7)


def all_estimators(rows, columns):
    methods = ("gls", "lagrange", "deming", "constrained")
    fits = [core.fit_least_squares(rows, columns, method=method) for method in methods]
    fits += [core.fit_least_squares(rows, columns, method="gls", feasible=True)]
    fits += [core.fit_likelihood(rows, columns)]
    return [jax.numpy.where(fit.is_converged, fit.probabilities, np.nan) for fit in fits]


def test_float32_agrees():
    assert_float32_agrees(all_estimators, *margins(district(table=LOYAL)), atol=1e-4)


def test_lowers_for_cuda():
    def everything(rows, columns):
        fits = all_estimators(rows, columns)
        draws = core.bootstrap(jax.random.key(0), rows, columns, fits[-1], draws=4)
        return (
            fits,
            draws,
            core.probability_bounds(rows, columns),
            core.redundant_rows(rows, rows[:, 0]),
        )

    assert_lowers_for_cuda(everything, *margins(district()))


def test_group_tables_are_ready_for_a_gpu():
    arguments = np.asarray(LOYAL, float), *(1.0 * each for each in margins(district(table=LOYAL)))
    assert_lowers_for_cuda(core.group_tables, *arguments)
    assert_float32_agrees(core.group_tables, *arguments, atol=0.01)  # A hundredth of a member.
