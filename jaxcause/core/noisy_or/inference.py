"""Each estimator's standard errors, intervals and test statistics, on the scale of strengths."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcause.core.device import jit
from jaxcause.core.inputs import as_floats
from jaxcause.core.noisy_or.cells import Mask, PerCell, PerTerm, Presence
from jaxcause.core.noisy_or.diagnostics import goodness, wald_errors
from jaxcause.core.noisy_or.intervals import profile
from jaxcause.core.noisy_or.least_squares import ols_errors
from jaxcause.core.noisy_or.model import strength


class Inference(NamedTuple):
    """`statistic` is a z or a t for a strength above zero, and -inf for one that is not tested.

    `lowering` is a z that is far below zero for a cause that lowers the rate.
    """

    std_error: PerTerm
    low: PerTerm
    high: PerTerm
    statistic: PerTerm
    lowering: PerTerm
    is_converged: Mask


@jit(static_argnames="exact")
def likelihood_inference(
    hazards: PerTerm,
    present: Presence,
    events: PerCell,
    trials: PerCell,
    is_free: Mask,
    critical: Float[Array, ""] | float,
    *,
    has_counts: Bool[ArrayLike, ""] = True,
    exact: bool | None = True,
) -> Inference:
    """From the profile. Without counts, the rates' scatter says how many trials they are worth."""
    (hazards, events, trials), is_free = as_floats(hazards, events, trials), is_free != 0
    freedom = jnp.maximum((trials > 0).sum() - is_free.sum(), 1)
    scatter = goodness(hazards, present, events, trials).pearson / freedom
    dispersion = jnp.where(has_counts, 1, jnp.maximum(scatter, 1e-12 * trials.sum()))
    events, trials = events / dispersion, trials / dispersion
    found = profile(hazards, present, events, trials, is_free, critical, exact=exact)
    errors, lowering = wald_errors(hazards, present, events, trials, is_free)
    return Inference(
        jnp.where(errors > 0, errors, (found.high - found.low) / critical),
        found.low,
        found.high,
        jnp.where(hazards > 0, jnp.sqrt(found.deviance_at_zero), -jnp.inf),
        lowering * has_counts,
        found.is_converged,
    )


@jit
def least_squares_inference(
    hazards: PerTerm,
    present: Presence,
    events: PerCell,
    trials: PerCell,
    is_free: Mask,
    critical: Float[Array, ""] | float,
    is_bounded: Bool[Array, ""] | bool = False,
    *,
    has_counts: Bool[ArrayLike, ""] = True,
) -> Inference:
    """About the unconstrained fit, and cut at zero if the estimate `is_bounded`.

    That interval is valid at zero; one about a constrained fit is not.
    """
    hazards, events, trials = as_floats(hazards, events, trials)
    centre, errors = ols_errors(present, events, trials, is_free, binomial=has_counts)
    low = centre - critical * errors
    low = jnp.where(is_bounded, jnp.clip(low, 0, jnp.maximum(hazards, 0)), low)
    high = jnp.where(is_bounded, jnp.maximum(centre, 0), centre) + critical * errors
    z = centre / jnp.maximum(errors, 1e-12)
    return Inference(
        errors * jnp.exp(-hazards),
        strength(jnp.minimum(low, hazards)),
        strength(jnp.maximum(high, hazards)),
        jnp.where(is_free, z, -jnp.inf),
        z * has_counts,
        jnp.ones(len(hazards), bool),
    )
