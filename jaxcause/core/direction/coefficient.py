"""Summaries of the coefficient's weighted draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcause.core.device import jit
from jaxcause.core.estimates import Estimates

BINS, _BIN_WIDTH = 4096, 0.003


class Coefficient(NamedTuple):
    """`other_sign` is the posterior probability of the less likely sign."""

    mean: Float[Array, ""]
    sd: Float[Array, ""]
    other_sign: Float[Array, ""]
    quantiles: Float[Array, " quantile"]


@jit
def summarise_coefficient(
    draws: Float[Array, " draw"],
    weights: Float[Array, " draw"],
    probabilities: Float[Array, " quantile"],
) -> Coefficient:
    """Each draw sits at the middle of its weight, and quantiles are interpolated between."""
    weights = weights / weights.sum()
    mean = weights @ draws
    # Draws of no weight belong to other models, and must not be interpolated towards.
    counts = weights > 0
    highest = jnp.where(counts, draws, -jnp.inf).max()
    ordered, mass = jax.lax.sort((jnp.where(counts, draws, highest), -weights), num_keys=2)
    quantiles = jnp.interp(probabilities, mass / 2 - jnp.cumsum(mass), ordered)
    other_sign = jnp.minimum(weights @ (draws < 0), weights @ (draws > 0))
    return Coefficient(mean, jnp.sqrt(weights @ (draws - mean) ** 2), other_sign, quantiles)


@jit
def coefficient_estimates(
    draws: Float[Array, " draw"], weights: Float[Array, " draw"], level: Float[Array, ""]
) -> Estimates:
    """The posterior mean and central interval. The p-value is twice the other sign's share."""
    ends = jnp.stack([1 - level, 1 + level]) / 2
    mean, sd, other_sign, (low, high) = summarise_coefficient(draws, weights, ends)
    return Estimates(mean, sd, low, high, 2 * other_sign)


def condense(
    draws: Float[Array, " draw"], weights: Float[Array, " draw"]
) -> tuple[Float[Array, " bin"], Float[Array, " bin"]]:
    """Draws that are very close become one, at their mean, since sorting them all is slow.

    Bins are 0.003 standard deviations wide near the mean, widen in the tails, and meet at zero.
    """
    mean = weights @ draws / weights.sum()
    sd = jnp.sqrt(weights @ (draws - mean) ** 2 / weights.sum())
    position, zero = (jnp.arcsinh((b - mean) / sd) / _BIN_WIDTH for b in (draws, 0))
    index = jnp.clip(jnp.floor(position - zero % 1) + BINS // 2, 0, BINS - 1).astype(int)
    terms = jnp.column_stack([weights, weights * draws])
    mass, total = jax.ops.segment_sum(terms, index, BINS).T
    return total / jnp.where(mass > 0, mass, 1), mass
