"""Tails of t and chi-square as sums of fixed length, with no loop for a device to wait on."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, erfinv, gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcause.core.noisy_or.cells import Scalar

_SPACING = 0.15
_NODES = np.arange(-36, 36, _SPACING)


def upper_tail(
    statistic: Float[Array, " term"], freedom: Scalar, is_normal: Bool[ArrayLike, ""]
) -> Float[Array, " term"]:
    """P(T > statistic), for a normal or else a t."""
    normal = erfc(statistic / 2**0.5) / 2
    if is_normal is True:
        return normal
    beyond = jax.vmap(_student_tail, (0, None))(statistic, freedom)
    return jnp.where(is_normal, normal, jnp.where(statistic > 0, beyond, 1 - beyond))


def critical_value(level: Scalar, freedom: Scalar, is_normal: Bool[ArrayLike, ""]) -> Scalar:
    """The c with P(|T| < c) = level, for a normal or else a t."""
    normal = 2**0.5 * erfinv(level)
    if is_normal is True:
        return normal

    def miss(logarithm: Scalar) -> Scalar:
        return jnp.log(2 * _student_tail(jnp.exp(logarithm), freedom) / (1 - level))

    def improve(_: int, logarithm: Scalar) -> Scalar:
        value, slope = jax.jvp(miss, (logarithm,), (jnp.ones_like(logarithm),))
        return logarithm - value / slope

    # On these scales the tail is concave and nearly straight, so Newton's steps are safe and few.
    return jnp.where(is_normal, normal, jnp.exp(jax.lax.fori_loop(0, 6, improve, jnp.log(normal))))


def chi_square_tail(value: Scalar, freedom: Int[Array, ""], most_freedom: int) -> Scalar:
    """The finite series for whole degrees of freedom."""
    half, is_odd = jnp.clip(value / 2, 1e-30, 1e30), freedom % 2 == 1
    power = jnp.arange(most_freedom // 2, dtype=value.dtype) + is_odd.astype(value.dtype) / 2
    terms = jnp.exp(power * jnp.log(half) - half - gammaln(power + 1))
    total = terms.sum(where=2 * power < freedom) + jnp.where(is_odd, erfc(jnp.sqrt(half)), 0)
    return jnp.minimum(total, 1)


def _student_tail(statistic: Scalar, freedom: Scalar) -> Scalar:
    """P(T > |t|) by the trapezoid rule, which is exact to rounding for this integral:

    the integral over all s of (1 + t^2 (1 + exp(2 s)) / freedom)^(-freedom / 2) / (2 pi cosh s).
    """
    stretch, weights = (
        jnp.asarray(each, statistic.dtype)
        for each in (1 + np.exp(2 * _NODES), _SPACING / (2 * np.pi * np.cosh(_NODES)))
    )
    return weights @ jnp.exp(-freedom / 2 * jnp.log1p(statistic**2 / freedom * stretch))
