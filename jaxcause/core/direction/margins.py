"""One column's distribution, with no shape assumed: its ties, ranks and density."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcause.core.device import sort

_BINS, _REACH, _TAPS = 1024, 8.0, 80
_BANDWIDTH = 0.5  # Times rows^(-1/5), in robust standard deviations.
_STRAY = 0.15  # A row far from all others has the density of so much of a row, spread wide.
_WAVES = np.arange(1, 17)

PerRow = Float[Array, " row"]
Scalar = Float[Array, ""]


class Scale(NamedTuple):
    """It is straight in the middle and logarithmic in the tails, so far values lose their pull."""

    middle: Scalar
    spread: Scalar
    ends: Float[Array, " 2"]

    def __call__(self, values: Array) -> Array:
        return 2 * jnp.arcsinh((values - self.middle) / self.spread / 2)


class Margin(NamedTuple):
    """Each row's share of the weight below it, and its density as the other rows give it."""

    ranks: PerRow
    log_density: PerRow


def scale_of(values: PerRow, weights: PerRow) -> Scale:
    ordered, count = sort(jnp.where(weights > 0, values, jnp.inf)), (weights > 0).sum()
    places = jnp.round(jnp.array([0.01, 0.1, 0.5, 0.9, 0.99]) * (count - 1)).astype(jnp.int32)
    least, low, middle, high, most = ordered[places]
    spread = jnp.maximum((high - low) / 2.56, jnp.finfo(values.dtype).eps ** 0.5)
    return Scale(middle, spread, jnp.stack([least, most]))


def margin_of(values: PerRow, weights: PerRow) -> Margin:
    """From a fine histogram on the column's `Scale`, smoothed by a normal kernel."""
    scale, count, width = scale_of(values, weights), weights.sum(), 2 * _REACH / _BINS
    scaled = scale(values)
    place = jnp.clip((scaled + _REACH) / width, 0, _BINS - 1.01)
    below, part = place.astype(jnp.int32), place % 1
    bins = jnp.zeros(_BINS, values.dtype).at[below].add(weights * (1 - part))
    bins = bins.at[below + 1].add(weights * part)

    def at_rows(table: Float[Array, " bin"]) -> PerRow:
        return table[below] * (1 - part) + table[below + 1] * part

    bandwidth = _BANDWIDTH * count**-0.2
    steps = jnp.arange(-_TAPS, _TAPS + 1, dtype=values.dtype) * width / bandwidth
    kernel = jnp.exp(-(steps**2) / 2) / (bandwidth * math.sqrt(2 * math.pi))
    own = kernel[_TAPS] - 2 * part * (1 - part) * (kernel[_TAPS] - kernel[_TAPS + 1])
    others = jnp.maximum(at_rows(jnp.convolve(bins, kernel, "same")) - own, 0)
    density = (others + _STRAY / (1 + scaled**2)) / count / scale.spread / jnp.cosh(scaled / 2)
    return Margin(at_rows(bins.cumsum() - bins / 2) / count, jnp.log(density))


def spread_ties(key: PRNGKeyArray, values: PerRow, weights: PerRow) -> tuple[PerRow, Scalar]:
    """Equal values spread over their rounding step; and the chance that two rows were equal."""
    rows, is_used = jnp.arange(len(values), dtype=jnp.int32), weights > 0
    ordered, order = jax.lax.sort((jnp.where(is_used, values, jnp.inf), rows), num_keys=1)
    gaps = jnp.diff(ordered)
    run = jnp.pad(gaps > 0, (1, 0)).cumsum(dtype=jnp.int32)
    steps = jnp.full(len(values) + 1, jnp.inf, values.dtype)
    steps = steps.at[run[1:]].min(jnp.where(gaps > 0, gaps, jnp.inf))
    mass, count = (
        jax.ops.segment_sum(w[order], run, len(rows))[run] for w in (weights, 1 * is_used)
    )
    # A value's step is the gap to its nearer neighbour. Draws go by row, whatever the padding.
    width = jnp.where(count > 1, jnp.minimum(steps[run], steps[run + 1]), 0)
    draw = jax.vmap(lambda row: jax.random.uniform(jax.random.fold_in(key, row), (), jnp.float32))
    moves = jnp.zeros_like(values).at[order].set(width) * (draw(rows).astype(values.dtype) - 0.5)
    return values + moves, weights[order] @ (mass - weights[order]) / weights.sum() ** 2


def dependence(first: PerRow, second: PerRow, weights: PerRow) -> Scalar:
    """Between two columns of ranks, as HSIC measures it: about 1 / rows if there is none.

    It is a mean of the squared correlations of waves in each, in which slow waves count more.
    """
    waves, shares = jnp.asarray(np.pi * _WAVES[:, None], first.dtype), weights / weights.sum()
    left, right = (2**0.5 * jnp.cos(waves * ranks[None]) for ranks in (first, second))
    correlations = left * shares[None] @ right.T - jnp.outer(left @ shares, right @ shares)
    counted = jnp.asarray(_WAVES**-0.5 / (_WAVES**-0.5).sum(), first.dtype)
    return counted @ correlations**2 @ counted
