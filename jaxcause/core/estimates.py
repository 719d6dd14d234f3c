"""The five fields that every family's result starts with."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erfc, erfinv
from jaxtyping import Array, ArrayLike, Float


class Estimates(NamedTuple):
    """Values with their uncertainty. NaN marks a number that is withheld."""

    estimate: Float[Array, "*which"]
    std_error: Float[Array, "*which"]
    ci_low: Float[Array, "*which"]
    ci_high: Float[Array, "*which"]
    p_value: Float[Array, "*which"]


def normal_estimates(
    estimate: Float[Array, "*which"],
    std_error: Float[Array, "*which"],
    level: ArrayLike = 0.95,
    *,
    null: ArrayLike = 0.0,
    critical: ArrayLike | None = None,
) -> Estimates:
    """Normal intervals and two-sided tests against `null`.

    `critical` replaces the normal quantile, as for a simultaneous band. A value known without
    error has p = 1 if it equals `null` and p = 0 otherwise.
    """
    if critical is None:
        critical = 2**0.5 * erfinv(jnp.asarray(level, estimate.dtype))
    reach = critical * std_error
    is_tied = (estimate == null) & (std_error == 0)
    distance = jnp.where(is_tied, 0, jnp.abs(estimate - null) / std_error)
    return Estimates(
        estimate, std_error, estimate - reach, estimate + reach, erfc(distance / 2**0.5)
    )
