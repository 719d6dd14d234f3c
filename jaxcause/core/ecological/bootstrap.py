"""The Bayesian bootstrap over groups, for any of the estimators, with or without bias."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcause.core.blocks import map_blocks
from jaxcause.core.device import block_size, jit
from jaxcause.core.ecological.bias import Association, off_zero
from jaxcause.core.ecological.directions import Tuning, directions
from jaxcause.core.ecological.groups import ENTRIES_PER_CELL
from jaxcause.core.ecological.least_squares import Problem
from jaxcause.core.ecological.likelihood import Posterior
from jaxcause.core.ecological.margins import (
    Columns,
    Covariates,
    Fit,
    Mask,
    PerGroup,
    Rows,
    Table,
    Weights,
    independence,
)
from jaxcause.core.ecological.tables import total_table
from jaxcause.core.inputs import as_floats

# Draws in one vmap wait for the slowest of them, so small batches are the quickest on a CPU.
_BATCH = 8

# A draw's key, and its place from 0 to 1 among the draws.
Refit = Callable[[PRNGKeyArray, Float[Array, ""]], Fit]
Draws = Float[Array, "draw row column"]


class Fitted(NamedTuple):
    """The full data's fit, and a function that makes one draw from there."""

    fit: Fit
    refit: Refit
    association: Association
    trend_error: Table


def group_multiplicity(key: PRNGKeyArray, rows: Rows) -> PerGroup:
    """Exponential weights. Unlike resampling, they never lose a rare category's only group."""
    times = jax.random.exponential(jax.random.fold_in(key, 0), (len(rows),), jnp.float32)
    return times.astype(as_floats(rows)[0].dtype)  # The same draws in either float type.


@jit(static_argnames=("draws", "method", "feasible"))
def bootstrap(
    key: PRNGKeyArray,
    rows: Rows,
    columns: Columns,
    pattern: Table,
    weights: Weights | None = None,
    *,
    draws: int = 200,
    method: str = "likelihood",
    feasible: bool = False,
) -> tuple[Draws, Bool[Array, " draw"]]:
    """Refits from the full data's `pattern`, which show sampling error, and which converged."""
    rows, columns, pattern, weights = as_floats(rows, columns, pattern, weights)
    refit = fit_and_refit(rows, columns, weights, method, feasible, pattern).refit
    return draw(key, refit, draws, rows.size * columns.shape[1])


def fit_and_refit(
    rows: Rows,
    columns: Columns,
    weights: Weights | None,
    method: str,
    feasible: bool,
    start: Table | None = None,
    *,
    covariates: Covariates | None = None,
    impossible: Mask | None = None,
    tuning: Tuning = Tuning(),  # noqa: B008
    has_bias: bool = False,
) -> Fitted:
    """With `has_bias`, each draw's log odds also move by a draw of the aggregation bias."""

    def bias(key: PRNGKeyArray, place: Float[Array, ""]) -> Table:
        counts = fit.probabilities * rows.sum(axis=0)[:, None]
        return association.draw_shift(jax.random.fold_in(key, 2), place, counts, tuning)

    if method == "likelihood":
        posterior = Posterior(rows, columns, tuning, None, None, covariates, impossible)
        fit, mode, association = posterior.fit(start)

        def refit(key: PRNGKeyArray, place: Float[Array, ""]) -> Fit:
            times, prior_key = group_multiplicity(key, rows), jax.random.fold_in(key, 1)
            drawn = Posterior(rows, columns, tuning, times, prior_key, covariates, impossible)
            return drawn.refit(mode, bias(key, place) if has_bias else association.shift())

        return Fitted(fit, refit, association, posterior.evidence.trend_error)

    problem = Problem(rows, columns, weights, covariates, impossible)
    fit = problem.fit(method, feasible, start=start)
    evidence = directions(rows, columns, jnp.ones_like(rows[:, 0]), tuning, covariates)
    unrelated = independence(rows, columns, impossible)
    association = Association.of(
        off_zero(fit.pattern, unrelated), unrelated, evidence.neighbourhood
    )

    def solve_again(key: PRNGKeyArray, place: Float[Array, ""]) -> Fit:
        nearby = fit.pattern if start is None else start
        drawn = problem.fit(method, feasible, group_multiplicity(key, rows), nearby)
        if not has_bias:
            return drawn
        pattern = off_zero(drawn.pattern, unrelated) * jnp.exp(bias(key, place))
        cells, is_met = total_table(pattern, rows, columns, impossible)
        return drawn._replace(probabilities=cells, is_converged=drawn.is_converged & is_met)

    return Fitted(fit, solve_again, association, evidence.trend_error)


def draw(
    key: PRNGKeyArray, refit: Refit, draws: int, cells: int
) -> tuple[Draws, Bool[Array, " draw"]]:
    """`cells` counts those of all the groups' tables."""
    size = block_size(draws, 2 * ENTRIES_PER_CELL * cells, cpu=_BATCH)
    places = (jnp.arange(draws, dtype=jnp.float32) + 0.5) / draws
    fits = map_blocks(lambda each: refit(*each), (jax.random.split(key, draws), places), size)
    return fits.probabilities, fits.is_converged
