import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.optimize import nnls

from jaxcause.core.constrained import solve
from tests.checks import assert_float32_agrees, assert_lowers_for_cuda

SIZE, EQUALITIES = 12, 4
KINDS = ("plain", "singular", "linear", "redundant", "vertex", "badly scaled", "no slack", "fixed")


def problem(kind, seed):
    """A feasible, bounded programme of one shape, degenerate in the way that `kind` names."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    design = random.normal(size=({"singular": 4, "linear": 0}.get(kind, 30), SIZE))
    equalities = random.normal(size=(EQUALITIES, SIZE))
    lower, upper = np.zeros(SIZE), np.where(random.random(SIZE) < 0.5, 1.0, 50.0)
    point = random.random(SIZE)
    moment = 10 * random.normal(size=SIZE)
    if kind == "redundant":
        equalities[2], equalities[3] = equalities[0] + equalities[1], 0
    if kind == "vertex":  # More constraints meet at the point than there are variables.
        point[2:] = 0
    if kind == "badly scaled":
        scale = 10 ** random.uniform(-3, 0, SIZE)
        design, moment, equalities = design * scale, moment * scale, equalities * scale
    if kind == "no slack":  # Bounds that hold with a multiplier of zero.
        point[::2] = 0
        moment = design.T @ design @ point
    if kind == "fixed":
        lower[:3] = upper[:3] = point[:3]
    limits = {"lower": lower, "upper": upper}
    return design, moment, {"equalities": equalities, "targets": equalities @ point, **limits}


def by_cvxpy(design, moment, lower, upper, equalities, targets):
    x = cp.Variable(SIZE)
    squares = cp.sum_squares(design @ x) / 2 if len(design) else 0
    conditions = [x >= lower, x <= upper, equalities @ x == targets]
    programme = cp.Problem(cp.Minimize(squares - moment @ x), conditions)
    programme.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return x.value, programme.value


@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_cvxpy(x64, kind):
    for seed in range(25):
        design, moment, conditions = problem(kind, seed)
        found = solve(design.T @ design, moment, **conditions)
        x, (best, least) = np.asarray(found.x), by_cvxpy(design, moment, **conditions)
        assert found.is_converged and found.kkt_residual < 1e-9
        assert (conditions["lower"] <= x).all() and (x <= conditions["upper"]).all()
        np.testing.assert_allclose(conditions["equalities"] @ x, conditions["targets"], atol=1e-7)
        value = np.sum((design @ x) ** 2) / 2 - moment @ x
        assert value == pytest.approx(least, rel=1e-7, abs=1e-7)
        # The minimiser need not be unique, but its fitted values are. An interior-point method
        # finds them to the square root of its tolerance.
        np.testing.assert_allclose(design @ x, design @ best, atol=1e-3)


def test_a_planted_solution_is_exact(x64):
    design, moment, conditions = problem("no slack", 0)
    planted = np.linalg.solve(design.T @ design, moment)
    np.testing.assert_allclose(
        solve(design.T @ design, moment, **conditions).x, planted, atol=1e-11
    )


def test_infeasible_and_unbounded_problems_do_not_converge(x64):
    design, moment, conditions = problem("plain", 0)
    conditions["equalities"][0], conditions["targets"][0] = 1, -1
    found = solve(design.T @ design, moment, **conditions)
    assert not found.is_converged and found.kkt_residual > 1e-6
    assert not solve(np.array([[1.0, -1], [-1, 1]]), np.ones(2)).is_converged


def test_whole_numbers_give_the_answer_of_their_floats(x64):
    gram, moment, ones = np.array([[2, 1], [1, 3]]), np.array([1, 1]), np.ones((1, 2), bool)
    np.testing.assert_allclose(solve(gram, moment).x, [0.4, 0.2])
    np.testing.assert_allclose(solve(gram, moment, upper=0.25).x, [0.25, 0.25])
    on_a_line = solve(gram, moment, equalities=ones, targets=np.array([1]), start=moment)
    np.testing.assert_allclose(on_a_line.x, [2 / 3, 1 / 3])
    with pytest.raises(ValueError, match="together"):
        solve(gram, moment, equalities=ones)


def test_hundreds_of_correlated_variables_take_a_few_steps(x64):
    random = np.random.default_rng(0)
    design = random.normal(size=(1000, 200)) + 2 * random.normal(size=(1000, 1))
    outcome = design @ random.uniform(-0.01, 0.1, 200).clip(0) + 5 * random.normal(size=1000)
    found = solve(design.T @ design, outcome @ design)
    np.testing.assert_allclose(found.x, nnls(design, outcome)[0], atol=1e-9)
    assert found.is_converged and found.steps < 20 < np.sum(found.x == 0)


def test_vmap_matches_a_loop(x64):
    problems = [problem(kind, 0) for kind in ("plain", "redundant", "vertex", "fixed")]
    problems = [(design.T @ design, moment, rest) for design, moment, rest in problems]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *problems)
    together = jax.vmap(lambda gram, moment, rest: solve(gram, moment, **rest).x)(*stacked)
    apart = [solve(gram, moment, **rest).x for gram, moment, rest in problems]
    np.testing.assert_allclose(together, apart, atol=1e-9)


def test_runs_in_float32_and_lowers_for_cuda():
    def solution(design, moment, conditions):
        return solve(design.T @ design, moment, **conditions).x

    assert_float32_agrees(solution, *problem("plain", 1), atol=1e-3)
    assert_lowers_for_cuda(solution, *problem("plain", 1))
