"""How much less rows say when each resembles the one before."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def independent_share(
    causes: Float[Array, "2 row"],
    noises: Float[Array, "2 row"],
    weights: Float[Array, " row"],
    places: Int[Array, " row"],
) -> Float[Array, ""]:
    """The share of the rows that count, given each direction's cause and noise.

    Both must follow the table's order, at `places`, either way round. So sorting a table by one
    of its columns does not make it a time series.
    """
    is_used = (weights > 0).astype(weights.dtype)

    def autocorrelation(values: Float[Array, " row"]) -> Float[Array, ""]:
        bounded = jnp.tanh(values * is_used.sum() / (is_used @ jnp.abs(values)))
        scores = is_used * (bounded - is_used @ bounded / is_used.sum())
        scores = jnp.zeros_like(scores).at[places].set(scores)
        return scores[1:] @ scores[:-1] / (scores @ scores)

    product = (jax.vmap(autocorrelation)(causes) * jax.vmap(autocorrelation)(noises)).min()
    is_plain = product > jnp.maximum(0.1, 3.5 / jnp.sqrt(is_used.sum()))
    return jnp.where(is_plain, (1 - product) / (1 + product), 1)
