"""The measure for each statistic, and the grids that it is taken on.

A grid has a fixed length. Where the outcome has fewer values, points are repeated.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcause.core.attribution import statistics
from jaxcause.core.attribution.data import Data, Tiles
from jaxcause.core.attribution.settings import Cdf, Quantile
from jaxcause.core.device import jit, sort

Points = Float[Array, " point"]

_QUANTILE_POINTS = 80
_WASSERSTEIN_BINS = 64
_ODDS_STEPS = np.array([0, -1.6, -1, -0.6, -0.3, -0.1, 0.1, 0.3, 0.6, 1, 1.6])
# Shares of the rows from which one value gets a jump in the CDF, and makes a quantile rough.
_ATOM, _LARGE_ATOM = 0.005, 0.05
_FEW_ROWS_BEYOND = 10


def measure_for(statistic: Any, data: Data) -> statistics.Measure:
    """A function as the statistic has been applied already, which leaves a mean."""
    if isinstance(statistic, Cdf):
        return statistics.Shares(jnp.asarray(np.array([statistic.value], data.tiles.outcome.dtype)))
    if isinstance(statistic, Quantile) or statistic == "median":
        level = float(getattr(statistic, "level", 0.5))
        return _inverse_cdf(data.tiles, data.census.scored, level)
    if statistic == "variance":
        return _variance(data.tiles)
    if statistic == "wasserstein":
        return statistics.Wasserstein(spread_grid(data.tiles, _WASSERSTEIN_BINS + 1))
    return statistics.Mean()


@jit(static_argnames=("points", "tail"))
def spread_grid(tiles: Tiles, points: int, tail: float = 0.0) -> Points:
    """Every value of the outcome if there are few, else evenly spaced quantiles."""
    ordered = sort(jnp.where(tiles.rows.weights > 0, tiles.outcome, jnp.inf))
    return _evenly_filled(_spread(ordered, 0, jnp.isfinite(ordered).sum(), points, tail), points)


@jit
def _variance(tiles: Tiles) -> statistics.Variance:
    return statistics.Variance(jnp.average(tiles.outcome, weights=tiles.rows.weights))


@jit
def _inverse_cdf(tiles: Tiles, scored: Int[Array, " 2"], share: float) -> statistics.InverseCdf:
    """On a grid that is dense around and between the samples' own quantiles.

    A point just below a value lets the CDF jump there, so that the samples' own quantiles and
    values that many rows share come out exactly.
    """
    outcome = jnp.where(tiles.rows.weights > 0, tiles.outcome, jnp.inf)
    order, rows = jnp.argsort(outcome), jnp.isfinite(outcome).sum()
    ordered, level = outcome[order], jnp.asarray(share, outcome.dtype)
    odds = level * np.exp(_ODDS_STEPS).astype(outcome.dtype)
    cumulative = jnp.cumsum(tiles.rows.scoring_weights()[:, order], axis=1)
    goals = cumulative[:, -1:] * (
        (odds / (odds + 1 - level))[None] - 64 * jnp.finfo(odds.dtype).eps
    )
    near = ordered[jnp.stack([jnp.searchsorted(cumulative[t], goals[t]) for t in (0, 1)])]
    own = near[:, 0]

    def ties(values: Points) -> Array:
        return jnp.searchsorted(ordered, values, side="right") - jnp.searchsorted(ordered, values)

    between = jnp.searchsorted(ordered, own.min()), jnp.searchsorted(ordered, own.max(), "right")
    spread = [_spread(ordered, 0, rows, 21), _spread(ordered, *between, 20), near.ravel()]
    grid = _distinct(jnp.concatenate(spread))
    # There may be no room for every jump, so those nearest to the quantiles come first.
    is_exact = jnp.isin(grid, jnp.append(own, ordered[0]))
    is_atom = jnp.isfinite(grid) & (is_exact | (ties(grid) > jnp.maximum(2, _ATOM * rows)))
    distance = jnp.where(is_exact, 0, jnp.abs(grid - own.mean()))
    place = jnp.argsort(jnp.argsort(jnp.where(is_atom, distance, jnp.inf)))
    has_jump = is_atom & (place < _QUANTILE_POINTS - jnp.isfinite(grid).sum())
    # Zero's neighbour is subnormal, which XLA flushes back to zero.
    below = jnp.where(grid == 0, -jnp.finfo(grid.dtype).tiny, jnp.nextafter(grid, -jnp.inf))
    grid = _evenly_filled(jnp.append(grid, jnp.where(has_jump, below, jnp.inf)), _QUANTILE_POINTS)
    return statistics.InverseCdf(
        statistics.Shares(grid),
        level,
        has_thin_tail=jnp.minimum(level, 1 - level) * scored < _FEW_ROWS_BEYOND,
        has_ties=ties(own).max() > jnp.maximum(2, _LARGE_ATOM * rows),
    )


def _spread(
    ordered: Float[Array, " row"], start: Array | int, stop: Array, points: int, tail: float = 0.0
) -> Points:
    """Of `ordered[start:stop]`."""
    levels = np.linspace(tail, 1 - tail, points).astype(ordered.dtype)
    spaced = start + jnp.round(levels * (stop - start - 1)).astype(int)
    number = jnp.cumsum(jnp.append(False, ordered[1:] > ordered[:-1]))
    first, last = number[start], number[stop - 1]
    every = jnp.searchsorted(number, jnp.minimum(first + jnp.arange(points), last))
    return ordered[jnp.where(last - first < points, every, spaced)]


def _distinct(values: Points) -> Points:
    """Sorted, with infinity in place of repeats."""
    return jnp.unique(values, size=len(values), fill_value=jnp.inf)


def _evenly_filled(values: Points, points: int) -> Points:
    values = _distinct(values)
    return values[jnp.arange(points) * jnp.isfinite(values).sum() // points]
