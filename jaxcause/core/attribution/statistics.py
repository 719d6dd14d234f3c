"""Statistics that are functions of several means. Leading axes are kept."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcause.core.device import jit


@jit
def variance(moments: Float[Array, "*batch 2"]) -> Float[Array, "*batch"]:
    return moments[..., 1] - moments[..., 0] ** 2


@jit
def monotone(cdf: Float[Array, "*batch point"]) -> Float[Array, "*batch point"]:
    """A proper CDF from a noisy one, by rearrangement."""
    return jnp.sort(jnp.clip(cdf, 0, 1), axis=-1)


@jit
def quantile(
    cdf: Float[Array, "*batch point"], grid: Float[Array, " point"], level: Float[Array, ""] | float
) -> Float[Array, "*batch"]:
    """Invert the CDF, taken as straight between the points of the grid.

    This is the length of the grid over which the CDF is below `level`, which rearranges a CDF
    that is not monotone without having to sort it.
    """
    low = jnp.minimum(cdf[..., :-1], cdf[..., 1:])
    rise = jnp.abs(jnp.diff(cdf))
    rounding = 64 * jnp.finfo(cdf.dtype).eps  # A CDF that is flat at `level` has reached it.
    gap = level - low
    below = jnp.where(gap > rounding, jnp.minimum(gap / jnp.maximum(rise, rounding), 1), 0)
    return grid[0] + below @ jnp.diff(grid)


@jit
def wasserstein(
    cdf: Float[Array, "*batch coalition bin"], widths: Float[Array, " bin"]
) -> Float[Array, "*batch coalition"]:
    """The area between each coalition's CDF and the first one's, from their means over bins."""
    cdf = monotone(cdf)
    return jnp.abs(cdf - cdf[..., :1, :]) @ widths
