"""The likelihood with the individual effects integrated out: a mixture of bivariate normals.

Nearly all of the time goes into one exponential per model, draw, row and component.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcause.core.blocks import sum_blocks
from jaxcause.core.direction.grid import Error, Peak
from jaxcause.core.direction.mixtures import Mixture
from jaxcause.core.direction.parameters import Structure
from jaxcause.core.direction.records import as_dtype, take
from jaxcause.core.direction.rows import Rows

_LARGEST_GROUP = 27
_LOG_2PI = math.log(2 * math.pi)

PerRow = Float[Array, "batch row"]


class _Family(NamedTuple):
    """Components that differ only in the second error's part, and so share most of their work.

    At residuals (r1, r2) a member's density is height * exp(-u^2 - v^2), where
    u = u_scale r1 - u_shift and v = v_scale (r2 - slope r1) - v_shift.
    """

    u_scale: Float[Array, "*family batch"]
    u_shift: Float[Array, "*family batch"]
    slope: Float[Array, "*family batch"]
    height: Float[Array, "*family member batch"]
    v_scale: Float[Array, "*family member batch"]
    v_shift: Float[Array, "*family member batch"]

    def exponents(self, r1: PerRow, r2: PerRow) -> list[PerRow]:
        """Of one family's members."""
        u = self.u_scale[:, None] * r1 - self.u_shift[:, None]
        shared, rest = -(u**2), r2 - self.slope[:, None] * r1
        members = zip(self.v_scale[..., None], self.v_shift[..., None], strict=True)
        return [shared - (scale * rest - shift) ** 2 for scale, shift in members]


def log_likelihood(
    model: Structure, errors: Error, effect: Mixture, rows: Rows, block: int
) -> Float[Array, " batch"]:
    """The log density of the rows, in units of the columns' standard deviations, `block` at a time.

    The records have a batch as their last axis, where the many small operations are vectorised.
    Components are summed in single precision whatever the dtype, which is three times faster. In
    whitened coordinates that costs about 1e-7 a row. All else follows the inputs' dtype.
    """
    model, errors, effect = as_dtype((model, errors, effect), jnp.float32)
    # An error that no individual effect blurs keeps its sharp peak, so its own density is used.
    is_exact = (model.effect_sd == 0) & (errors.exact is not None)
    families = _families(model, errors.mixture, effect, is_exact)

    def block_total(first: Array, second: Array, weights: Array) -> Float[Array, " batch"]:
        residuals = [
            a[:, None] * first + b[:, None] * second + c[:, None] for a, b, c in model.residuals
        ]
        log_density = _log_mixture(families, *residuals)
        for j in range(2 if errors.exact is not None else 0):
            sd, peak = take((model.error_sd, errors.exact), np.s_[j, :, None])
            log_density += jnp.where(is_exact[j, :, None], log_peak(residuals[j], sd, peak), 0)
        return log_density.astype(weights.dtype) @ weights

    columns = (*rows.points.astype(jnp.float32), rows.weights)
    return sum_blocks(block_total, columns, rows.weights > 0, block)


def log_peak(x: Float[Array, "*shape"], sd: Array, peak: Peak) -> Float[Array, "*shape"]:
    """The log density of a generalised Gaussian with this standard deviation."""
    log_distance = jnp.log(jnp.abs(x) / (sd * peak.width))
    return peak.log_height - jnp.log(sd) - jnp.exp(2 * peak.beta * log_distance)


def normal_log_likelihood(model: Structure, count: Float[Array, ""]) -> Float[Array, ""]:
    """The same, were everything normal. It needs no rows, since they are whitened."""
    covariance = model.rho * model.effect_sd.prod()
    first, second = model.error_sd**2 + model.effect_sd**2
    conditional = second - covariance**2 / first
    unexplained = model.residuals[1] - covariance / first * model.residuals[0]
    distance = jnp.sum(model.residuals[0] ** 2) / first + jnp.sum(unexplained**2) / conditional
    return -count * (_LOG_2PI + (jnp.log(first * conditional) + distance) / 2)


def _families(
    model: Structure, errors: Mixture, effect: Mixture, is_exact: Bool[Array, "2 batch"]
) -> _Family:
    """A family for each component of the first error with each component of the effects."""
    first = Mixture(*(part[0][:, None, None] for part in errors))
    effect = Mixture(*(part[:, None] for part in effect))
    second = take(errors, 1)
    (h1, h2), (s1, s2), rho = model.error_sd, model.effect_sd, model.rho
    own = h1**2 * first.variance
    variance1 = own + s1**2 * effect.variance
    slope = rho * s1 * s2 * effect.variance / variance1
    variance2 = h2**2 * second.variance + s2**2 * effect.variance * (
        1 - rho**2 + rho**2 * own / variance1
    )
    mean1 = h1 * first.mean + s1 * effect.mean
    mean2 = h2 * second.mean + rho * s2 * effect.mean
    root1, root2 = lax.rsqrt(2 * variance1), lax.rsqrt(2 * variance2)
    height = first.weight * second.weight * effect.weight
    height *= jnp.where(is_exact[0], 1, root1 / math.sqrt(math.pi))
    height *= jnp.where(is_exact[1], 1, root2 / math.sqrt(math.pi))
    root1, root2 = jnp.where(is_exact[0], 0, root1), jnp.where(is_exact[1], 0, root2)
    shared = [part.reshape(-1, len(rho)) for part in (root1, root1 * mean1, slope)]
    own_parts = height, root2, root2 * (mean2 - slope * mean1)
    return _Family(*shared, *(part.reshape(-1, *part.shape[2:]) for part in own_parts))


def _log_mixture(families: _Family, r1: PerRow, r2: PerRow) -> PerRow:
    def group_total(group: _Family) -> PerRow:
        terms = (
            height[:, None] * jnp.exp(exponent)
            for family in (take(group, k) for k in range(size))
            for height, exponent in zip(family.height, family.exponents(r1, r2), strict=True)
        )
        return reduce(jnp.add, terms)

    count, members, _ = families.height.shape
    size = max(k for k in range(1, max(_LARGEST_GROUP // members, 1) + 1) if count % k == 0)
    if size == count:
        total = group_total(families)
    else:
        # Each group goes to a fresh array and is stored a step later. On a CPU, XLA would run a
        # running total without vectors, and a directly stored result on one core.
        last, earlier = lax.scan(
            lambda previous, group: (group_total(group), previous),
            jnp.zeros_like(r1),
            _Family(*(part.reshape(-1, size, *part.shape[1:]) for part in families)),
        )
        total = reduce(jnp.add, earlier[1:], last)
    # Where every term underflows, the widest component is all that matters.
    widest = take(families, -1)
    floor = jnp.log(widest.height[-1])[:, None] + widest.exponents(r1, r2)[-1]
    return jnp.maximum(jnp.log(total), floor)
