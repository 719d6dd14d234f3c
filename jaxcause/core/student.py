"""Student's t and Fisher's F, for any degrees of freedom up to infinity."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc, erfc, erfinv, gammaincc, ndtri
from jaxtyping import Array, ArrayLike, Float

Values = Float[Array, "*which"]

# Craig's form of the tail: the mean of (1 + t^2 (1 + e^2s) / df)^(-df / 2) under the density
# sech(s) / pi. The trapezoid rule gives it to ten digits, with no loop and no gamma function.
_NODES = np.arange(-30, 30.1, 0.2)
_WEIGHTS = 1 / np.cosh(_NODES) / (1 / np.cosh(_NODES)).sum()
_STRETCH = 1 + np.exp(2 * _NODES)
_MOST_DF, _NEWTON_STEPS = 1e12, 5


def two_sided_tail(distance: Values, df: Values) -> Values:
    """P(|T| > distance)."""
    return jnp.where(df > _MOST_DF, erfc(distance / 2**0.5), _tail(distance, df)[0])


def critical_value(level: ArrayLike, df: Values) -> Values:
    """The distance that holds `level` of the distribution."""
    level = jnp.broadcast_to(jnp.asarray(level, df.dtype), df.shape)
    normal, finite = 2**0.5 * erfinv(level), jnp.minimum(df, _MOST_DF)

    def improve(_: int, distance: Values) -> Values:
        tail, elasticity = _tail(distance, df)
        return distance * jnp.exp((jnp.log(tail) - jnp.log1p(-level)) / elasticity)

    start = jnp.sqrt(finite * jnp.expm1(normal**2 / finite))
    return jnp.where(df > _MOST_DF, normal, jax.lax.fori_loop(0, _NEWTON_STEPS, improve, start))


def normal_score(statistic: Values, df: Values) -> Values:
    """The normal value with the same tail."""
    tail = jnp.maximum(two_sided_tail(jnp.abs(statistic), df), 2 * jnp.finfo(df.dtype).tiny)
    return jnp.where(df > _MOST_DF, statistic, -jnp.sign(statistic) * ndtri(tail / 2))


def f_tail(statistic: Values, numerator: Values, denominator: Values) -> Values:
    """P(F > statistic)."""
    # Beyond this, the beta function loses more digits than the chi-square limit does.
    most = 0.2 * float(jnp.finfo(statistic.dtype).eps) ** -0.5
    finite = jnp.minimum(denominator, most)
    exact = betainc(finite / 2, numerator / 2, finite / (finite + numerator * statistic))
    return jnp.where(denominator > most, gammaincc(numerator / 2, numerator * statistic / 2), exact)


def _tail(distance: Values, df: Values) -> tuple[Values, Values]:
    """The tail, and the rate at which its logarithm falls with that of the distance."""
    distance, df = jnp.broadcast_arrays(distance, jnp.minimum(df, _MOST_DF))
    shape = *[1] * df.ndim, -1
    stretch, weights = (jnp.asarray(each, df.dtype).reshape(shape) for each in (_STRETCH, _WEIGHTS))
    reach = (distance**2 / df)[..., None] * stretch
    terms = weights * jnp.exp(-df[..., None] / 2 * jnp.log1p(reach))
    tail = terms.sum(-1)
    return jnp.minimum(tail, 1), df * (terms / (1 + 1 / reach)).sum(-1) / tail
