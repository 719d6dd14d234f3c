"""Whether the terms can be told apart, and whether the model fits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, Float

from jaxcause.core.device import jit
from jaxcause.core.noisy_or.least_squares import restricted, weighted_gram
from jaxcause.core.noisy_or.likelihood import Mask, term_totals
from jaxcause.core.noisy_or.model import Gram, PerCell, PerTerm, Presence, strength, total_hazard


class Goodness(NamedTuple):
    """Fitted rates, their deviance and Pearson statistic, and the share of cells too thin to test.

    The deviance is infinite if the fit rules out something that happened.
    """

    fitted: PerCell
    deviance: Float[Array, ""]
    pearson: Float[Array, ""]
    thin_share: Float[Array, ""]


@jit
def aliases(gram: Gram, is_free: Mask) -> tuple[Mask, Gram]:
    """The free terms that are combinations of earlier ones; column k has term k's coefficients."""
    terms = jnp.arange(len(gram))
    threshold = jnp.finfo(gram.dtype).eps ** 0.6 * jnp.diag(gram)

    def eliminate(k: Array, state: tuple[Mask, Gram]) -> tuple[Mask, Gram]:
        is_pivot, matrix = state
        is_new = is_free[k] & (matrix[k, k] > threshold[k])
        row = matrix[k] / jnp.where(is_new, matrix[k, k], 1)
        reduced = (matrix - jnp.outer(matrix[:, k], row)).at[k].set(row)
        return is_pivot | (is_new & (terms == k)), jnp.where(is_new, reduced, matrix)

    is_pivot, matrix = jax.lax.fori_loop(0, len(gram), eliminate, (terms < 0, gram))
    return is_free & ~is_pivot, matrix * is_pivot[:, None]


@jit
def goodness(hazards: PerTerm, present: Presence, events: PerCell, trials: PerCell) -> Goodness:
    total = total_hazard(hazards, present)
    observed = jnp.stack([events, trials - events])
    expected = trials[None] * jnp.clip(jnp.stack([strength(total), jnp.exp(-total)]), 0, 1)
    deviance = 2 * jnp.sum(xlogy(observed, jnp.where(observed > 0, observed / expected, 1)))
    pearson = jnp.sum(jnp.where(expected > 0, (observed - expected) ** 2 / expected, 0))
    is_thin = (trials > 0) & (expected.min(axis=0) < 1)
    thin_share = is_thin.astype(events.dtype).sum() / jnp.sum(trials > 0)
    return Goodness(strength(total), jnp.maximum(deviance, 0), pearson, thin_share)


@jit
def wald_errors(
    hazards: PerTerm, present: Presence, events: PerCell, trials: PerCell, is_free: Mask
) -> tuple[PerTerm, PerTerm]:
    """At the likelihood's optimum: the strengths' standard errors, and score statistics.

    Errors are zero at the boundaries. A term at zero whose statistic is far below zero lowers
    the rate; the other terms' statistics are zero.
    """
    total = total_hazard(hazards, present)
    rate = jnp.maximum(strength(total), 0.1 / trials.sum())
    information = weighted_gram(present, trials * jnp.exp(-total) / rate)
    is_inside = is_free & (hazards > 0) & jnp.isfinite(hazards)
    covariance = jnp.linalg.inv(restricted(information, is_inside)) * is_inside[None]
    score = term_totals(present, events / rate - trials)
    variance = jnp.diag(information) - jnp.sum(information @ covariance * information, axis=1)
    is_tested = is_free & (hazards == 0) & (variance > 1e-6 * jnp.diag(information))
    errors = jnp.exp(-hazards) * jnp.sqrt(jnp.diag(covariance))
    return errors, jnp.where(is_tested, score / jnp.sqrt(variance), 0)
