"""The likelihood with the individual effects integrated out: a mixture of bivariate normals.

Nearly all of the time goes into one exponential per model, draw, row and component.
"""

import math
from functools import reduce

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
    components = _components(model, errors.mixture, effect, is_exact)

    def block_total(first: Array, second: Array, weights: Array) -> Float[Array, " batch"]:
        points = jnp.stack([first, second])
        log_density = _log_mixture(components, points)
        for j in range(2 if errors.exact is not None else 0):
            residual = _line(model.residuals[j], points)
            sd, peak = take((model.error_sd, errors.exact), np.s_[j, :, None])
            log_density += jnp.where(is_exact[j, :, None], log_peak(residual, sd, peak), 0)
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


def _components(
    model: Structure, errors: Mixture, effect: Mixture, is_exact: Bool[Array, "2 batch"]
) -> list[Float[Array, "component batch"]]:
    """For each pair of error components and effect component, the height and the two lines u and
    v, such that its density at a point is height * exp(-u^2 - v^2)."""
    first = Mixture(*(part[0][:, None, None] for part in errors))
    second = Mixture(*(part[1][:, None] for part in errors))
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
    r1, r2 = model.residuals
    u = [r1[0], r1[1], r1[2] - mean1]
    v = [r2[0] - slope * u[0], r2[1] - slope * u[1], r2[2] - mean2 - slope * u[2]]
    parts = [height, *(root1 * term for term in u), *(root2 * term for term in v)]
    return [part.reshape(-1, len(rho)) for part in jnp.broadcast_arrays(*parts)]


def _log_mixture(components: list[Array], points: Float[Array, "2 row"]) -> PerRow:
    def distance(lines: list[Array]) -> PerRow:
        return _line(lines[:3], points) ** 2 + _line(lines[3:], points) ** 2

    def group_total(group: list[Array]) -> PerRow:
        members = [take(group, k) for k in range(size)]
        return reduce(jnp.add, (one[0][:, None] * jnp.exp(-distance(one[1:])) for one in members))

    count, batch = components[0].shape
    size = max(k for k in range(1, _LARGEST_GROUP + 1) if count % k == 0)
    if size == count:
        total = group_total(components)
    else:
        # Each group goes to a fresh array and is stored a step later. On a CPU, XLA would run a
        # running total without vectors, and a directly stored result on one core.
        last, earlier = lax.scan(
            lambda previous, group: (group_total(group), previous),
            jnp.zeros((batch, points.shape[1]), points.dtype),
            [part.reshape(-1, size, batch) for part in components],
        )
        total = reduce(jnp.add, earlier[1:], last)
    # Where every term underflows, the widest component is all that matters.
    widest = take(components, -1)
    return jnp.maximum(jnp.log(total), jnp.log(widest[0])[:, None] - distance(widest[1:]))


def _line(coefficients: Array | list[Array], points: Float[Array, "2 row"]) -> PerRow:
    first, second, constant = (part[:, None] for part in coefficients)
    return first * points[:1] + second * points[1:] + constant
