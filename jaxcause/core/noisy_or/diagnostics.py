"""Whether the model fits, and the likelihood's Wald errors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcause.core.device import jit
from jaxcause.core.gram import factorise
from jaxcause.core.inputs import as_floats
from jaxcause.core.noisy_or.cells import (
    Mask,
    PerCell,
    PerTerm,
    Presence,
    term_totals,
    weighted_gram,
)
from jaxcause.core.noisy_or.model import strength, total_hazard
from jaxcause.core.noisy_or.tails import chi_square_tail

# The chance of each warning about the model when the model holds.
FALSE_ALARM = 0.001
_MOST_THIN_SHARE = 0.2


class Goodness(NamedTuple):
    """Fitted rates, their deviance and Pearson statistic, and the share of cells too thin to test.

    The deviance is infinite if the fit rules out something that happened.
    """

    fitted: PerCell
    deviance: Float[Array, ""]
    pearson: Float[Array, ""]
    thin_share: Float[Array, ""]


class LackOfFit(NamedTuple):
    """The deviance from the cells' own rates. Thin cells, or no counts, make the p-value NaN."""

    deviance: Float[Array, ""]
    df: Int[Array, ""]
    p_value: Float[Array, ""]


def lack_of_fit(
    hazards: PerTerm,
    present: Presence,
    events: PerCell,
    trials: PerCell,
    is_free: Mask,
    has_counts: Bool[ArrayLike, ""],
) -> LackOfFit:
    _, deviance, _, thin_share = goodness(hazards, present, events, trials)
    freedom = jnp.maximum(jnp.sum(trials > 0) - is_free.sum(), 0)
    p_value = jax.lax.cond(
        (freedom > 0) & (thin_share <= _MOST_THIN_SHARE) & has_counts,
        lambda: chi_square_tail(deviance, freedom, len(trials)),
        lambda: jnp.full_like(deviance, jnp.nan),
    )
    return LackOfFit(deviance, freedom, p_value)


@jit
def goodness(hazards: PerTerm, present: Presence, events: PerCell, trials: PerCell) -> Goodness:
    hazards, events, trials = as_floats(hazards, events, trials)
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
    (hazards, events, trials), is_free = as_floats(hazards, events, trials), is_free != 0
    total = total_hazard(hazards, present)
    rate = jnp.maximum(strength(total), 0.1 / trials.sum())
    information = weighted_gram(present, trials * jnp.exp(-total) / rate)
    is_inside = is_free & (hazards > 0) & jnp.isfinite(hazards)
    covariance = factorise(information, is_inside).inverse()
    score = term_totals(present, events / rate - trials)
    variance = jnp.diag(information) - jnp.sum(information @ covariance * information, axis=1)
    is_tested = is_free & (hazards == 0) & (variance > 1e-6 * jnp.diag(information))
    errors = jnp.exp(-hazards) * jnp.sqrt(jnp.diag(covariance))
    return errors, jnp.where(is_tested, score / jnp.sqrt(variance), 0)
