"""The multiplier bootstrap, and intervals and simultaneous bands from any bootstrap's draws."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcause.core.device import jit

_BLOCK_ENTRIES = 2**20


@jit(static_argnames=("draws", "multiplier"))
def multiplier_draws(
    key: PRNGKeyArray,
    influence: Float[Array, "unit quantity"],
    draws: int,
    multiplier: str = "gaussian",
) -> Float[Array, "draw quantity"]:
    """Draws of the estimation error, `sum_i xi_i influence_i`.

    A unit is a row or a cluster, and its influence is its centred, weighted score. One `xi` per
    unit serves every quantity, which keeps their covariance: standard normal (`"gaussian"`) or
    Exp(1) - 1 (`"bayesian"`). Only a block of the multipliers exists at any time.
    """
    units = influence.shape[0]

    def one_draw(key: PRNGKeyArray) -> Float[Array, " quantity"]:
        if multiplier == "bayesian":
            return (jax.random.exponential(key, (units,), influence.dtype) - 1) @ influence
        return jax.random.normal(key, (units,), influence.dtype) @ influence

    # A batch that divides the draws spares `lax.map` a second program for the remainder.
    batch = max(1, min(draws, max(8, _BLOCK_ENTRIES // units)))
    keys = jax.random.split(key, -(-draws // batch) * batch)
    return jax.lax.map(one_draw, keys, batch_size=batch)[:draws]


@jit
def simultaneous_critical_value(
    errors: Float[Array, "draw quantity"],
    std_error: Float[Array, " quantity"],
    level: Float[Array, ""] | float,
) -> Float[Array, ""]:
    """How many standard errors cover all quantities at once: a quantile of the largest |t|."""
    scale = jnp.where(std_error > 0, std_error, jnp.inf)
    return jnp.quantile(jnp.max(jnp.abs(errors) / scale[None], axis=1), level)


@jit
def percentile_interval(
    draws: Float[Array, "draw *which"],
    is_kept: Bool[Array, " draw"],
    estimate: Float[Array, " *which"],
    level: Float[Array, ""] | float,
) -> tuple[Float[Array, " *which"], ...]:
    """The kept draws' standard deviation, and their percentiles, widened to hold the estimate."""
    kept = jnp.where(is_kept.reshape(-1, *[1] * estimate.ndim), draws, jnp.nan)
    ends = jnp.array([0.5 - level / 2, 0.5 + level / 2], draws.dtype)
    low, high = jnp.nanquantile(kept, ends, axis=0)
    return jnp.nanstd(kept, axis=0, ddof=1), jnp.minimum(low, estimate), jnp.maximum(high, estimate)
