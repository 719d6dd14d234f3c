"""Which models are worth more work."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcause.core.direction.grid import Grid


def leaders(log_evidence: Float[Array, " model"], grid: Grid, count: int) -> Int[Array, " leader"]:
    """The models with most posterior, among them the best of each answer, however far behind."""
    score = log_evidence + jnp.log(grid.prior)
    answer = grid.layouts.answer[grid.models.layout]
    best = jnp.where(answer == jnp.arange(3)[:, None], score, -jnp.inf).max(axis=1)
    lift = jnp.maximum(best.max() - best - 3, 0)
    return lax.top_k(score + lift[answer], count)[1]
