"""Statements about several normal estimates at once: tests, bands, and which is largest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc, ndtr, ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcause.core.device import jit
from jaxcause.core.effects.design import tolerance

Values = Float[Array, " which"]
Covariance = Float[Array, "which which"]


class WaldTest(NamedTuple):
    statistic: Float[Array, ""]
    df: Int[Array, ""]
    p_value: Float[Array, ""]


class Band(NamedTuple):
    critical: Float[Array, ""]
    p_value: Values


class Ranking(NamedTuple):
    p_best: Values
    expected_loss: Values


@jit
def wald_test(values: Values, covariance: Covariance) -> WaldTest:
    """The chi-square test that all values are zero. Redundant ones add no degree of freedom."""
    scores, variances, axes = _standardised(values, covariance)
    is_seen = variances > tolerance(values, 0.6)
    statistic = jnp.where(is_seen, (scores @ axes) ** 2 / jnp.where(is_seen, variances, 1), 0).sum()
    df = is_seen.sum()
    tail = gammaincc(df.astype(values.dtype) / 2, statistic / 2)
    return WaldTest(statistic, df, jnp.where(df > 0, tail, 1))


@jit
def simultaneous_band(
    key: PRNGKeyArray, values: Values, covariance: Covariance, level: float
) -> Band:
    """The multiple of the errors that covers all values at once, and p-values to match.

    Both come from 131,072 draws of the largest absolute score, and are held between the pointwise
    answer and Sidak's bound, which the exact ones never leave.
    """
    scores, variances, axes = _standardised(values, covariance)
    root = axes * jnp.sqrt(jnp.maximum(variances, 0))[None, :]

    def largest(key: PRNGKeyArray) -> Array:
        return jnp.abs(jax.random.normal(key, (4096, len(values)), values.dtype) @ root.T).max(1)

    draws = jnp.sort(jax.lax.map(largest, jax.random.split(key, 32)).ravel())
    count = jnp.maximum((jnp.diag(covariance) > 0).sum(dtype=values.dtype), 1)
    critical = jnp.clip(
        draws[jnp.floor(level * len(draws)).astype(int)],
        ndtri(jnp.asarray((1 + level) / 2, values.dtype)),
        ndtri((1 + level ** (1 / count)) / 2),
    )
    distance = jnp.where((scores == 0) & (values != 0), jnp.inf, jnp.abs(scores))
    alone = 2 * ndtr(-distance)
    sidak = -jnp.expm1(count * jnp.log1p(-alone))
    beyond = (len(draws) - jnp.searchsorted(draws, distance)).astype(values.dtype)
    # Too few draws lie in the far tail to estimate it, and there the bound is nearly exact.
    return Band(
        critical, jnp.where(beyond < 20, sidak, jnp.clip(beyond / len(draws), alone, sidak))
    )


@jit
def p_positive(values: Values, errors: Values) -> Values:
    """P(value > 0). A value known to be zero is a tie, and gets one half."""
    return ndtr(jnp.where(values == 0, 0, values / errors))


@jit
def rank_arms(
    means: Values, covariance: Covariance, points: Float[Array, "point other"]
) -> Ranking:
    """The chance that each arm is the largest, and its expected shortfall from the largest.

    `points` fill the unit cube, with one dimension fewer than there are arms; a scrambled Sobol
    sequence is best. Genz's method draws an arm's leads over the others one at a time, each given
    that it is positive, and weights the draw by the chance of that. The same draws give the
    losses: an arm's loss is the sum over the winners of their expected lead over it.
    """
    count = len(means)
    info = jnp.finfo(means.dtype)
    # A trace of independent noise splits ties evenly and makes a singular covariance usable.
    jitter = tolerance(means, 0.75) * jnp.diag(covariance).max() + info.tiny**0.5
    covariance = covariance + jitter * jnp.eye(count, dtype=means.dtype)

    def as_winner(arm: Array) -> tuple[Array, Values]:
        others = (arm + jnp.arange(1, count)) % count
        leads = jax.nn.one_hot(arm[None], count, dtype=means.dtype)
        leads = leads - jax.nn.one_hot(others, count, dtype=means.dtype)
        # The hardest rival first: that leaves the least variance to the later draws.
        leads = leads[jnp.argsort(leads @ means / jnp.sqrt(jnp.diag(leads @ covariance @ leads.T)))]
        factor = jnp.linalg.cholesky(leads @ covariance @ leads.T)

        def draw(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            weight, drawn = state
            chance = ndtr(drawn[k] / factor[k, k])
            noise = -ndtri(jnp.clip(points[:, k] * chance, info.tiny, 1 - info.eps))
            return (weight * chance, drawn + factor[:, k, None] * noise[None, :]), None

        start = jnp.ones_like(points[:, 0]), jnp.tile((leads @ means)[:, None], len(points))
        (weight, drawn), _ = jax.lax.scan(draw, start, jnp.arange(count - 1))
        return weight.mean(), drawn @ weight / len(points) @ jnp.maximum(-leads, 0)

    chances, losses = jax.lax.map(as_winner, jnp.arange(count))
    return Ranking(chances / chances.sum(), losses.sum(0))


def _standardised(values: Values, covariance: Covariance) -> tuple[Values, Values, Covariance]:
    """The z scores and their correlation's eigensystem. A value with no variance scores zero."""
    errors = jnp.sqrt(jnp.abs(jnp.diag(covariance)))
    scale = jnp.where(errors > 0, 1 / jnp.where(errors > 0, errors, 1), 0)
    variances, axes = jnp.linalg.eigh(covariance * jnp.outer(scale, scale))
    return values * scale, variances, axes
