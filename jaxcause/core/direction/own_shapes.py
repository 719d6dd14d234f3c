"""Errors' shapes that are fitted to the data, where none in the library comes close.

An error without an individual effect can be seen: it is a column, or a line's residual.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcause.core.direction.grid import NO_ARROW, Grid
from jaxcause.core.direction.mixtures import Mixture
from jaxcause.core.direction.records import take

_STEPS, _PRIOR_ROWS = 25, 3.0
_ROUNDED = 0.02  # The chance that two rows are equal.
_FREE_PARAMETERS = 6  # Of three normals with a set mean and variance.

PerRow = Float[Array, " row"]


def with_own_shapes(
    grid: Grid, errors: Float[Array, "2 2 row"], ties: Float[Array, " 2"], weights: PerRow
) -> Grid:
    """`errors[0]` are the standardised columns, and `errors[1]` each one's residual on the other.

    A fitted shape takes the place of the nearest library shape if it gains more than Schwarz's
    penalty, which its models then pay from their prior. A rounded column gets none, since it would
    put spikes on the equal values.
    """
    library, penalty = grid.errors.mixture, _FREE_PARAMETERS / 2 * jnp.log(weights.sum())
    fitted, nearest, gains = jax.vmap(_fit, (None, 0, None))(
        library, errors.reshape(4, -1), weights
    )
    layouts, columns = take(grid.layouts, grid.models.layout), jnp.arange(2)[None]
    answers = layouts.answer[:, None]
    which = columns + 2 * ((answers != NO_ARROW) & (answers != columns))
    is_own = (layouts.c == 0) & ~layouts.has_common_cause[:, None]
    is_own &= (grid.models.errors == nearest[which]) & (gains[which] > penalty)
    is_own &= (ties < _ROUNDED)[None]
    indices = jnp.where(is_own, len(library.weight) + which, grid.models.errors)
    shapes = jax.tree.map(lambda *both: jnp.concatenate(both), library, fitted)
    prior = grid.prior * jnp.exp(-penalty * is_own.sum(axis=1, dtype=penalty.dtype))
    return grid._replace(
        models=grid.models._replace(errors=indices),
        prior=jnp.maximum(prior, jnp.finfo(prior.dtype).tiny),
        errors=grid.errors._replace(mixture=shapes),
    )


def _fit(
    library: Mixture, values: PerRow, weights: PerRow
) -> tuple[Mixture, Int[Array, ""], Float[Array, ""]]:
    """By EM from the nearest library shape, which counts as a few more rows; and its gain."""

    def densities(shape: Mixture) -> Float[Array, "component row"]:
        weight, mean, variance = (part[:, None] for part in shape)
        exponents = -((values[None] - mean) ** 2) / (2 * variance)
        return weight * jnp.exp(jnp.maximum(exponents, -60)) / jnp.sqrt(variance)

    def score(shape: Mixture) -> Float[Array, ""]:
        return jnp.log(densities(shape).sum(axis=0)) @ weights

    def improve(_: int, shape: Mixture) -> Mixture:
        parts = densities(shape)
        sums = parts * (weights / parts.sum(axis=0))[None] @ powers + prior_sums
        mean = sums[:, 1] / sums[:, 0]
        return Mixture(sums[:, 0] / sums[:, 0].sum(), mean, sums[:, 2] / sums[:, 0] - mean**2)

    scores = jax.vmap(score)(library)
    start = take(library, scores.argmax())
    powers = jnp.column_stack([jnp.ones_like(values), values, values**2])
    moments = jnp.ones_like(start.mean), start.mean, start.mean**2 + start.variance
    prior_sums = _PRIOR_ROWS * start.weight[:, None] * jnp.column_stack(moments)
    shape = jax.lax.fori_loop(0, _STEPS, improve, start)
    return take(shape, shape.variance.argsort()), scores.argmax(), score(shape) - scores.max()
