"""From draws to intervals and tests."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcause.core.bootstrap import percentile_interval
from jaxcause.core.ecological.bootstrap import Draws
from jaxcause.core.ecological.margins import Table
from jaxcause.core.estimates import Estimates, normal_estimates

# The normal quantile of a 95% interval.
CRITICAL = 1.959963984540054


def whole_members(
    draws: Draws, members: Float[Array, "row 1"], lower: Table, upper: Table
) -> Draws:
    """A draw within half a member of a bound is on it, or no interval would hold an empty cell."""
    below, above = draws - lower[None], upper[None] - draws
    nearest = jnp.where(below < above, lower[None], upper[None])
    return jnp.where(jnp.minimum(below, above) * members[None] < 0.5, nearest, draws)


def summarise(
    estimate: Float[Array, "*which"],
    draws: Float[Array, "draw *which"],
    null: Float[Array, "*#which"] | float,
    level: float,
    interval: str,
) -> Estimates:
    """Percentile intervals from the draws that are not NaN, and two-sided tests against `null`.

    Draws with bias are skewed. Their test takes its scale from the side of the 95% interval that
    faces the null, so that p is under 0.05 exactly when that interval leaves the null out.
    """
    unknown = jnp.full_like(estimate, jnp.nan)
    if not len(draws):
        return Estimates(estimate, unknown, unknown, unknown, unknown)
    excess = jnp.where(jnp.abs(estimate - null) <= 1e-12, 0, estimate - null)
    every = jnp.ones(len(draws), bool)
    # Behind the barrier, a level that is a constant rounds as one that is an argument does.
    levels = jax.lax.optimization_barrier(jnp.array([level, 0.95], estimate.dtype))
    (std_error, _), (low, below), (high, above) = jax.vmap(
        partial(percentile_interval, draws, every, estimate)
    )(levels)
    scale = std_error
    if interval == "total":
        scale = jnp.abs(jnp.where(excess > 0, below, above) - estimate) / CRITICAL
    found = std_error, low, high, normal_estimates(excess, scale).p_value
    has_spread = jnp.isfinite(estimate) & (jnp.isfinite(draws).sum(axis=0) >= 2)
    return Estimates(estimate, *(jnp.where(has_spread, each, unknown) for each in found))
