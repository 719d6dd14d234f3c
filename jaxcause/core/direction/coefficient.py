"""Summaries of the coefficient's weighted draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcause.core.device import jit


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
