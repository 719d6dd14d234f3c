"""Penalised quadratic and logistic fits, at a given penalty or a cross-validated one.

The first term of a design is the intercept, which is never penalised.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core import newton
from jaxcause.core.device import unbatched_on_cpu
from jaxcause.core.learners.rows import (
    Column,
    Scalar,
    as_shares,
    base_log_odds,
    log_loss,
    map_fits,
    ratio_or_zero,
)
from jaxcause.core.learners.solvers import (
    Gram,
    Solution,
    Terms,
    solve_lasso,
    solve_ridge,
    tolerance_for,
)

Design = Float[Array, "term row"]  # this way round, the Gram product is twice as fast

RIDGE_PENALTIES = np.logspace(2, -6, 25)
LASSO_FRACTIONS = np.logspace(0, -4, 33)  # of the smallest penalty that keeps no term
LASSO_PATIENCE = 8  # a tenfold fall of the penalty
MAX_NEWTON_TRIALS = 300
PATH_TOLERANCE = 1e-5  # on the loss, before a last Newton step that squares the error


class Shrinkage(NamedTuple):
    """What to add to the loss. A `penalty` of None is chosen among `folds` folds."""

    is_lasso: bool
    penalty: float | None
    folds: int

    def solve(self, gram: Gram, moment: Terms, penalty: Scalar, start: Terms) -> Solution:
        solver = unbatched_on_cpu(solve_lasso) if self.is_lasso else solve_ridge
        return solver(gram, moment, penalty * (np.arange(len(moment)) > 0), start)

    def cost(self, coefficients: Terms) -> Scalar:
        slopes = coefficients[1:]
        return jnp.abs(slopes).sum() if self.is_lasso else slopes @ slopes / 2


class PenalisedFit(NamedTuple):
    coefficients: Terms
    penalty: Scalar
    is_converged: Bool[Array, ""]


def fit_quadratic(
    shrinkage: Shrinkage,
    design: Design,
    curvature: Column,
    pull: Column,
    fold: Int[Array, " row"],
    least_ridge: float = 0.0,
) -> PenalisedFit:
    """Minimise sum(curvature * f^2 / 2 - pull * f) and the penalty, over f = b @ design.

    `curvature` adds up to 1. Least squares has the row shares for it, and shares * y for `pull`.
    """
    ridge = least_ridge * jnp.diag(np.arange(len(design)) > 0).astype(design.dtype)
    start = jnp.zeros_like(design[:, 0])
    if shrinkage.penalty is not None:
        penalty = jnp.asarray(shrinkage.penalty, design.dtype)
        found = shrinkage.solve(_gram(design, curvature) + ridge, design @ pull, penalty, start)
        return PenalisedFit(found.coefficients, penalty, found.is_converged)

    is_held = fold[None] == jnp.arange(shrinkage.folds)[:, None]
    held_grams = map_fits(lambda rows: _gram(design, curvature * rows), is_held, design.size)
    held_moments = (is_held * pull[None]) @ design.T
    others = 1 - jnp.eye(shrinkage.folds + 1, shrinkage.folds, dtype=design.dtype)
    others = ratio_or_zero(others, (others @ held_grams[:, 0, 0])[:, None])
    grams, moments = jnp.tensordot(others, held_grams, 1) + ridge[None], others @ held_moments

    def fit_folds(penalty: Scalar, starts: Array) -> tuple[Solution, Scalar]:
        found = map_fits(
            lambda each: shrinkage.solve(each[0], each[1], penalty, each[2]),
            (grams, moments, starts),
            4 * ridge.size,
        )
        trained = found.coefficients[:-1]
        fitted = jnp.einsum("fij,fj->fi", held_grams, trained)
        return found, (trained * (fitted / 2 - held_moments)).sum()

    null_slope = moments[-1] - grams[-1, 0] * moments[-1, 0]
    return _cross_validate(fit_folds, start, null_slope, shrinkage)


def fit_logistic(
    shrinkage: Shrinkage, design: Design, target: Column, shares: Column, fold: Int[Array, " row"]
) -> PenalisedFit:
    """Minimise the mean log loss and the penalty."""
    start = jnp.zeros_like(design[:, 0]).at[0].set(base_log_odds(target, shares))
    if shrinkage.penalty is not None:
        penalty = jnp.asarray(shrinkage.penalty, design.dtype)
        found, _ = _newton(design, target, shares, shrinkage, penalty, start, tolerance_for(design))
        return PenalisedFit(found.coefficients, penalty, found.is_converged)

    def fit_folds(penalty: Scalar, starts: Array) -> tuple[Solution, Scalar]:
        def fit_fold(each: tuple[Array, Terms]) -> tuple[Solution, Scalar]:
            is_held = fold == each[0]
            training = as_shares(jnp.where(is_held, 0, shares))
            found, losses = _newton(
                design, target, training, shrinkage, penalty, each[1], PATH_TOLERANCE
            )
            return found, jnp.where(is_held, shares, 0) @ losses

        folds = jnp.arange(shrinkage.folds + 1)
        found, held_losses = map_fits(fit_fold, (folds, starts), design.size)
        return found, held_losses.sum()

    null_slope = design @ (shares * (target - shares @ target))
    return _cross_validate(fit_folds, start, null_slope, shrinkage)


def _gram(design: Design, weights: Column) -> Gram:
    return (design * weights[None]) @ design.T


class _Path(NamedTuple):
    place: Array
    coefficients: Float[Array, "fold term"]
    best: PenalisedFit
    best_loss: Scalar
    best_place: Array


def _cross_validate(
    fit_folds: Callable[[Scalar, Array], tuple[Solution, Scalar]],
    start: Terms,
    null_slope: Terms,
    shrinkage: Shrinkage,
) -> PenalisedFit:
    """Lower the penalty step by step, and keep the fit with the least held-out loss.

    `fit_folds` makes one fit without each fold and a last one on every row, each from its own
    start. A lasso's path ends once the loss has stopped falling, since its dense end costs most.
    """
    penalties = jnp.asarray(LASSO_FRACTIONS if shrinkage.is_lasso else RIDGE_PENALTIES, start.dtype)
    if shrinkage.is_lasso:
        penalties *= jnp.abs(null_slope[1:]).max(initial=0)

    def is_unfinished(path: _Path) -> Array:
        is_hopeful = path.place - path.best_place <= LASSO_PATIENCE if shrinkage.is_lasso else True
        return (path.place < len(penalties)) & is_hopeful

    def step(path: _Path) -> _Path:
        penalty = penalties[path.place]
        found, loss = fit_folds(penalty, path.coefficients)
        fit = PenalisedFit(found.coefficients[-1], penalty, found.is_converged[-1])
        kept = jax.tree.map(
            lambda new, old: jnp.where(loss < path.best_loss, new, old),
            (fit, loss, path.place),
            (path.best, path.best_loss, path.best_place),
        )
        return _Path(path.place + 1, found.coefficients, *kept)

    first = _Path(
        place=jnp.int32(0),
        coefficients=jnp.tile(start, (shrinkage.folds + 1, 1)),
        best=PenalisedFit(start, penalties[0], jnp.array(False)),
        best_loss=jnp.array(jnp.inf, start.dtype),
        best_place=jnp.int32(0),
    )
    return jax.lax.while_loop(is_unfinished, step, first).best


def _newton(
    design: Design,
    target: Column,
    shares: Column,
    shrinkage: Shrinkage,
    penalty: Scalar,
    start: Terms,
    tolerance: float,
) -> tuple[Solution, Column]:
    """Proximal Newton steps, halved until they bring a tenth of the fall that they promise.

    The test is on the loss, so separated classes end at large but finite log odds. Also returns
    each row's log loss.
    """

    def examine(search: newton.Search) -> newton.Trial:
        point, (promised, proposed_at, _) = search.next_point, search.kept
        log_odds, cost = point @ design, penalty * shrinkage.cost(point)
        losses = log_loss(log_odds, target)
        loss = shares @ losses + cost
        length = jnp.exp2((proposed_at - search.steps).astype(loss.dtype))
        slack = tolerance - jnp.where(search.steps > 0, 0.1 * length * promised, 0)

        def propose() -> tuple[Terms, Scalar]:
            chance = jax.nn.sigmoid(log_odds)
            slope = design @ (shares * (target - chance))
            hessian = _gram(design, shares * chance * (1 - chance))
            goal = shrinkage.solve(hessian, slope + hessian @ point, penalty, point).coefficients
            return goal - point, slope @ (goal - point) + cost - penalty * shrinkage.cost(goal)

        is_last = promised <= tolerance
        step, gain = jax.lax.cond(is_last, lambda: (jnp.zeros_like(point), promised), propose)
        return newton.Trial(loss, slack, step, is_last, (gain, search.steps + 1, losses))

    kept = jnp.array(jnp.inf, start.dtype), jnp.int32(0), jnp.zeros_like(target)
    found = newton.minimise(examine, start, MAX_NEWTON_TRIALS, kept)
    return Solution(found.point, found.is_done), found.kept[-1]
