"""Which models are worth more work."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcause.core.direction.evidence import Evidence
from jaxcause.core.direction.grid import NO_ARROW, Grid
from jaxcause.core.direction.rows import Moments

# In log posterior: how far behind a model has no say in the result, or in its own answer.
_HOPELESS, _OUTSHONE = 15, 10
# A glance's error: a constant, and a part of what the best model gains on the normal fit.
_LEAST_DOUBT, _DOUBT_PER_GAIN = 5, 0.4


def at_a_glance(
    log_density: Float[Array, " model"], log_volume: Float[Array, " model"], moments: Moments
) -> Evidence:
    """Laplace's approximation, from the density at the mode that normal errors would give.

    The less normal the data, the further the real mode is, and the more this falls short.
    """
    log_evidence = log_density + log_volume
    normal_fit = -moments.size * (math.log(2 * math.pi) + 1 + jnp.log(moments.mixing[1, 1]))
    doubt = _LEAST_DOUBT + _DOUBT_PER_GAIN * jnp.abs(log_evidence.max() - normal_fit)
    return Evidence(log_evidence, jnp.full_like(log_volume, doubt), jnp.zeros_like(log_volume))


def have_hope(evidence: Evidence, grid: Grid, by_max: ArrayLike) -> Bool[Array, " model"]:
    """Whether a model may count beside the best arrow, or is among the best of its own answer.

    The coefficient supposes an arrow, so arrows count however far they are behind "no arrow".
    """
    score = evidence.log_evidence + jnp.where(by_max, 0, jnp.log(grid.prior))
    best, answer = _best_of_each_answer(score, grid)
    may_count = score + evidence.mc_error > best[:NO_ARROW].max() - _HOPELESS
    return may_count | (score > best[answer] - _OUTSHONE)


def leaders(log_evidence: Float[Array, " model"], grid: Grid, count: int) -> Int[Array, " leader"]:
    """The models with most posterior, among them the best of each answer, however far behind."""
    score = log_evidence + jnp.log(grid.prior)
    best, answer = _best_of_each_answer(score, grid)
    lift = jnp.maximum(best.max() - best - 3, 0)
    return lax.top_k(score + lift[answer], count)[1]


def _best_of_each_answer(
    score: Float[Array, " model"], grid: Grid
) -> tuple[Float[Array, " 3"], Int[Array, " model"]]:
    answer = grid.layouts.answer[grid.models.layout]
    return jnp.where(answer == jnp.arange(3)[:, None], score, -jnp.inf).max(axis=1), answer
