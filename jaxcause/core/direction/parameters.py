"""A model's unknowns, their prior, and what they imply for a row.

The unknowns are one vector, `theta`, in units of the columns' standard deviations: the two error
scales (see `error_scales`), the coefficient, and, if the intercepts are free, the two residuals'
means. In a model with a common cause, the coefficient's place holds the covariance it makes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from jaxcause.core.direction.grid import BACKWARD, FORWARD, Layout
from jaxcause.core.direction.rows import Moments

COEFFICIENT = 2
_KNEE = 0.1


class Prior(NamedTuple):
    """The page's priors, whose variances are `max_c` times a column's variance."""

    max_c: Float[Array, ""] | float = 1.0
    is_log_normal: Bool[Array, ""] | bool = True


DEFAULT_PRIOR = Prior()


class Structure(NamedTuple):
    """A row's residuals are `residuals @ (point, 1)`, and equal individual effects plus errors."""

    residuals: Float[Array, "2 3"]
    error_sd: Float[Array, " 2"]
    effect_sd: Float[Array, " 2"]
    rho: Float[Array, ""]


def error_scales(theta: Float[Array, " 2"]) -> tuple[Float[Array, " 2"], Float[Array, " 2"]]:
    """log h, and the log of its derivative.

    A weakly identified h is skewed one way in h and the other way in log h, so theta is
    proportional to sqrt(h). Below the knee it continues as a logarithm, to cover the whole line.
    """
    log_root = jnp.log(jnp.maximum(theta, 1))
    return math.log(_KNEE) + 2 * (log_root + jnp.minimum(theta - 1, 0)), math.log(2) - log_root


def from_error_scales(h: Float[Array, " 2"]) -> Float[Array, " 2"]:
    root = jnp.sqrt(h / _KNEE)
    return jnp.where(root > 1, root, 1 + jnp.log(root))


def structure(theta: Float[Array, " unknown"], layout: Layout, moments: Moments) -> Structure:
    slopes, b = _slopes(theta, layout), theta[COEFFICIENT]
    offsets = theta[3:] if len(theta) > 3 else -_mean_residuals(slopes, moments)
    loadings = moments.mixing - slopes[:, None] * moments.mixing[::-1]
    return Structure(
        jnp.column_stack([loadings, -offsets]),
        jnp.exp(error_scales(theta[:2])[0]),
        jnp.sqrt(jnp.where(layout.has_common_cause, jnp.abs(b), layout.c)),
        jnp.where(layout.has_common_cause, jnp.sign(b), layout.rho),
    )


def coefficient_sd(layout: Layout, moments: Moments, prior: Prior) -> Float[Array, ""]:
    """b has the prior variance max_c var(effect), which is max_c var(cause) in our units."""
    cause_scale = jnp.append(moments.scale, 1)[layout.answer]
    return jnp.sqrt(prior.max_c) * cause_scale


def log_prior(
    theta: Float[Array, " unknown"], layout: Layout, moments: Moments, prior: Prior
) -> Float[Array, ""]:
    log_h, log_derivative = error_scales(theta[:2])
    sd = jnp.sqrt(prior.max_c)
    log_normal = norm.logpdf(log_h, -jnp.log(moments.scale), sd * moments.scale)
    half_normal = math.log(2) + norm.logpdf(jnp.exp(log_h), 0, sd) + log_h
    total = jnp.sum(jnp.where(prior.is_log_normal, log_normal, half_normal) + log_derivative)
    total += norm.logpdf(theta[COEFFICIENT], 0, coefficient_sd(layout, moments, prior))
    if len(theta) > 3:
        intercepts = theta[3:] + _mean_residuals(_slopes(theta, layout), moments)
        total += norm.logpdf(intercepts, 0, sd).sum()
    return total


def from_normals(
    normals: Float[Array, " unknown"], layout: Layout, moments: Moments, prior: Prior
) -> Float[Array, " unknown"]:
    """The draw from the prior that these standard normals stand for."""
    scaled = jnp.sqrt(prior.max_c) * normals
    # Beyond these bounds a scale overflows in single precision, and has no likelihood anyway.
    log_normal = jnp.exp(jnp.clip(scaled[:2] * moments.scale - jnp.log(moments.scale), -30, 30))
    h = jnp.where(prior.is_log_normal, log_normal, jnp.abs(scaled[:2]))
    b = normals[COEFFICIENT] * coefficient_sd(layout, moments, prior)
    theta = jnp.append(from_error_scales(h), b)
    if len(normals) == 3:
        return theta
    return jnp.append(theta, scaled[3:] - _mean_residuals(_slopes(theta, layout), moments))


def _slopes(theta: Float[Array, " unknown"], layout: Layout) -> Float[Array, " 2"]:
    """Each column's coefficient on the other."""
    return jnp.where(layout.answer == jnp.array([BACKWARD, FORWARD]), theta[COEFFICIENT], 0)


def _mean_residuals(slopes: Float[Array, " 2"], moments: Moments) -> Float[Array, " 2"]:
    return moments.centre - slopes * moments.centre[::-1]
