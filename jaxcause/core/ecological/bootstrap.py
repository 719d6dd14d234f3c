"""The Bayesian bootstrap over groups, for any of the estimators."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcause.core.blocks import map_blocks
from jaxcause.core.device import block_size, jit
from jaxcause.core.ecological.groups import ENTRIES_PER_CELL
from jaxcause.core.ecological.least_squares import fit_least_squares
from jaxcause.core.ecological.likelihood import Posterior
from jaxcause.core.ecological.margins import Columns, Fit, PerGroup, Rows, Table
from jaxcause.core.inputs import as_floats

# Draws in one vmap wait for the slowest of them, so small batches are the quickest on a CPU.
_BATCH = 8

Refit = Callable[[PRNGKeyArray], Fit]
Draws = tuple[Float[Array, "draw row column"], Bool[Array, " draw"]]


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
    weights: PerGroup | None = None,
    *,
    draws: int = 200,
    method: str = "likelihood",
    feasible: bool = False,
) -> Draws:
    """Refits from the full data's `pattern`, and whether each converged."""
    rows, columns, pattern, weights = as_floats(rows, columns, pattern, weights)
    _, refit = fit_and_refit(rows, columns, weights, method, feasible, pattern)
    return draw(key, refit, draws, rows.size * columns.shape[1])


def fit_and_refit(
    rows: Rows,
    columns: Columns,
    weights: PerGroup | None,
    method: str,
    feasible: bool,
    start: Table | None = None,
) -> tuple[Fit, Refit]:
    """The full data's fit, and a function that makes one draw from there."""
    if method == "likelihood":
        fit, mode = Posterior(rows, columns).fit(start)

        def refit(key: PRNGKeyArray) -> Fit:
            times, prior_key = group_multiplicity(key, rows), jax.random.fold_in(key, 1)
            return Posterior(rows, columns, multiplicity=times, prior_key=prior_key).refit(mode)

        return fit, refit

    solve = partial(fit_least_squares, rows, columns, weights, method=method, feasible=feasible)
    fit = solve(start=start)
    pattern = fit.pattern if start is None else start
    return fit, lambda key: solve(multiplicity=group_multiplicity(key, rows), start=pattern)


def draw(key: PRNGKeyArray, refit: Refit, draws: int, cells: int) -> Draws:
    """`cells` counts those of all the groups' tables."""
    size = block_size(draws, 2 * ENTRIES_PER_CELL * cells, cpu=_BATCH)
    fits = map_blocks(refit, jax.random.split(key, draws), size)
    return fits.probabilities, fits.is_converged
