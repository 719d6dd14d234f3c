"""The Bayesian bootstrap over groups, for any of the estimators."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcause.core.ecological.least_squares import fit_least_squares
from jaxcause.core.ecological.likelihood import fit_likelihood
from jaxcause.core.ecological.margins import Columns, PerGroup, Rows, Table

# Draws in one vmap wait for the slowest of them, so small batches are the quickest on a CPU.
_BATCH = 4


@partial(jax.jit, static_argnames=("draws", "method", "feasible"))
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
    """Refits from the full data's `pattern`, and whether each converged.

    Groups are given exponential weights and not resampled, so no draw loses a rare category.
    """

    def refit(key: PRNGKeyArray) -> tuple[Table, Bool[Array, ""]]:
        group_key, prior_key = jax.random.split(key)
        times = jax.random.exponential(group_key, (len(rows),), rows.dtype)
        if method == "likelihood":
            fit = fit_likelihood(
                rows, columns, multiplicity=times, prior_key=prior_key, start=pattern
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

    keys = jax.random.split(key, -(-draws // _BATCH) * _BATCH)
    probabilities, is_converged = jax.lax.map(refit, keys, batch_size=_BATCH)
    return probabilities[:draws], jnp.asarray(is_converged[:draws])
