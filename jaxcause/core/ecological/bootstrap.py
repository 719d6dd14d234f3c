"""The Bayesian bootstrap over groups, for any of the estimators."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcause.core.blocks import map_blocks
from jaxcause.core.device import block_size, jit, small_lapack_batches
from jaxcause.core.ecological.least_squares import fit_least_squares
from jaxcause.core.ecological.likelihood import fit_likelihood
from jaxcause.core.ecological.margins import Columns, PerGroup, Rows, Table
from jaxcause.core.inputs import as_floats

# Draws in one vmap wait for the slowest of them, so small batches are the quickest on a CPU.
_BATCH = 4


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
) -> tuple[Float[Array, "draw row column"], Bool[Array, " draw"]]:
    """Refits from the full data's `pattern`, and whether each converged."""

    def refit(key: PRNGKeyArray) -> tuple[Table, Bool[Array, ""]]:
        times = group_multiplicity(key, rows)
        if method == "likelihood":
            prior_key = jax.random.fold_in(key, 1)
            fit = fit_likelihood(
                rows,
                columns,
                multiplicity=times,
                prior_key=prior_key,
                start=pattern,
                tolerance=1e-3,
            )
        else:
            fit = fit_least_squares(
                rows,
                columns,
                weights,
                method=method,
                feasible=feasible,
                multiplicity=times,
                start=pattern,
            )
        return fit.probabilities, fit.is_converged

    size = block_size(draws, 16 * rows.size * columns.shape[1], cpu=_BATCH)
    refit_all = small_lapack_batches(lambda keys: map_blocks(refit, keys, size))
    return refit_all(jax.random.split(key, draws))
