"""The multiplier bootstrap, and intervals and simultaneous bands from any bootstrap's draws."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcause.core.blocks import map_blocks
from jaxcause.core.checks import check_choice
from jaxcause.core.device import block_size, jit
from jaxcause.core.inputs import as_floats

MULTIPLIERS = ("gaussian", "bayesian")
_BAND_DRAWS = 2**17


class Band(NamedTuple):
    critical: Float[Array, ""]
    p_value: Float[Array, " quantity"]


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
    check_choice("multiplier", multiplier, MULTIPLIERS)
    (influence,) = as_floats(influence)
    return _each_draw(lambda error: error, key, influence, draws, multiplier)


@jit
def simultaneous_critical_value(
    errors: Float[Array, "draw quantity"],
    std_error: Float[Array, " quantity"],
    level: Float[Array, ""] | float,
) -> Float[Array, ""]:
    """How many standard errors cover all quantities at once: a quantile of the largest |t|."""
    errors, std_error = as_floats(errors, std_error)
    scale = jnp.where(std_error > 0, std_error, jnp.inf)
    return jnp.quantile(jnp.max(jnp.abs(errors) / scale[None], axis=1), level)


@jit
def simultaneous_band(
    key: PRNGKeyArray,
    values: Float[Array, " quantity"],
    covariance: Float[Array, "quantity quantity"],
    level: Float[Array, ""] | float,
) -> Band:
    """The critical value for normal estimates of a known covariance, and p-values to match.

    Both come from 131,072 draws, and are held between the pointwise answer and Sidak's bound,
    which the exact ones never leave. Constants appended to the values change nothing.
    """
    values, covariance = as_floats(values, covariance)
    level = jnp.asarray(level, values.dtype)
    scores, variances, axes = standardised(values, covariance)
    # The symmetric root, because the axes of equal variances turn with every rounding error.
    root = axes * jnp.sqrt(jnp.maximum(variances, 0))[None, :] @ axes.T
    largest = _each_draw(lambda t: jnp.abs(t).max(keepdims=True), key, root, _BAND_DRAWS)
    count = jnp.maximum((jnp.diag(covariance) > 0).sum(dtype=values.dtype), 1)
    critical = jnp.clip(
        simultaneous_critical_value(largest, jnp.ones(1, values.dtype), level),
        ndtri((1 + level) / 2),
        ndtri((1 + level ** (1 / count)) / 2),
    )
    distance = jnp.where((scores == 0) & (values != 0), jnp.inf, jnp.abs(scores))
    alone = 2 * ndtr(-distance)
    sidak = -jnp.expm1(count * jnp.log1p(-alone))
    passed = jnp.searchsorted(jnp.sort(largest[:, 0]), distance)
    beyond = (_BAND_DRAWS - passed).astype(values.dtype)
    # Too few draws lie in the far tail to estimate it, and there the bound is nearly exact.
    p_value = jnp.where(beyond < 20, sidak, jnp.clip(beyond / _BAND_DRAWS, alone, sidak))
    return Band(critical, p_value)


def standardised(
    values: Float[Array, " quantity"], covariance: Float[Array, "quantity quantity"]
) -> tuple[Array, Array, Array]:
    """The z scores and their correlation's eigensystem. A value with no variance scores zero."""
    errors = jnp.sqrt(jnp.abs(jnp.diag(covariance)))
    scale = jnp.where(errors > 0, 1 / jnp.where(errors > 0, errors, 1), 0)
    variances, axes = jnp.linalg.eigh(covariance * jnp.outer(scale, scale))
    return values * scale, variances, axes


@jit
def percentile_interval(
    draws: Float[Array, "draw *which"],
    is_kept: Bool[Array, " draw"],
    estimate: Float[Array, " *which"],
    level: Float[Array, ""] | float,
) -> tuple[Float[Array, " *which"], ...]:
    """The kept draws' standard deviation, and their percentiles, widened to hold the estimate."""
    draws, estimate = as_floats(draws, estimate)
    kept = jnp.where(is_kept.reshape(-1, *[1] * estimate.ndim), draws, jnp.nan)
    ends = jnp.array([0.5 - level / 2, 0.5 + level / 2], draws.dtype)
    low, high = jnp.nanquantile(kept, ends, axis=0)
    return jnp.nanstd(kept, axis=0, ddof=1), jnp.minimum(low, estimate), jnp.maximum(high, estimate)


def _each_draw(
    keep: Callable[[Array], Array],
    key: PRNGKeyArray,
    influence: Float[Array, "unit quantity"],
    draws: int,
    multiplier: str = "gaussian",
) -> Array:
    """What `keep` makes of each draw's errors."""
    units = len(influence)

    def one_draw(key: PRNGKeyArray) -> Array:
        if multiplier == "bayesian":
            return keep((jax.random.exponential(key, (units,), influence.dtype) - 1) @ influence)
        return keep(jax.random.normal(key, (units,), influence.dtype) @ influence)

    # On a CPU, enough draws at once to make their product with the influence a matrix product.
    size = block_size(draws, 2 * units, cpu=max(8, 2**20 // max(units, 256)))
    return map_blocks(one_draw, jax.random.split(key, draws), size)
