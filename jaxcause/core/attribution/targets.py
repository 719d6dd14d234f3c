"""The functions of y whose means make up a statistic, and the grids that they are taken on.

A grid's length depends on the data, so these use NumPy. `which` picks some of the functions.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

_ATOM = 0.005
_ODDS_STEPS = np.array([-1.6, -1, -0.6, -0.3, -0.1, 0.1, 0.3, 0.6, 1, 1.6])


def powers(centre: float, y: NDArray, which: NDArray) -> NDArray:
    return np.concatenate([(y - centre) ** int(1 + each) for each in which], axis=1)


def at_or_below(grid: NDArray, y: NDArray, which: NDArray) -> NDArray:
    return y <= grid[which]


def binned_cdf(edges: NDArray, y: NDArray, which: NDArray) -> NDArray:
    """1{y <= u} averaged over u in each bin, so that areas are exact even in a wide last bin."""
    return np.clip((edges[which + 1] - y) / np.diff(edges)[which], 0, 1)


def looked_up(outcomes: NDArray, values: NDArray, y: NDArray, which: NDArray) -> NDArray:
    return values[np.searchsorted(outcomes, y)]


def spread_grid(outcome: NDArray, points: int, tail: float = 0.0) -> NDArray[np.float64]:
    """Every value if there are few, else evenly spaced quantiles."""
    values = np.unique(outcome)
    if len(values) <= points:
        return values
    return np.unique(np.quantile(outcome, np.linspace(tail, 1 - tail, points), method="nearest"))


def quantile_grid(
    outcome: NDArray, weights: NDArray, samples: Iterable[NDArray[np.bool_]], level: float
) -> tuple[NDArray[np.float64], int]:
    """A grid that is dense around and between the samples' own quantiles, and the most rows that
    share one of those.

    A point just below a value lets the CDF jump there, so that the samples' own quantiles and
    values that many rows share come out exactly.
    """
    odds = level / (1 - level) * np.exp(_ODDS_STEPS)
    levels = np.append(level, odds / (1 + odds))
    near = [
        np.quantile(outcome[side], levels, weights=weights[side], method="inverted_cdf")
        for side in samples
    ]
    own = [found[0] for found in near]
    between = outcome[(min(own) <= outcome) & (outcome <= max(own))]
    grid = np.unique(np.concatenate([spread_grid(outcome, 21), spread_grid(between, 20), *near]))
    values, counts = np.unique(outcome, return_counts=True)
    atoms = np.intersect1d(grid, values[counts > max(2, _ATOM * len(outcome))])
    grid = np.union1d(grid, np.nextafter(np.concatenate([values[:1], own, atoms]), -np.inf))
    grid = np.pad(grid, (0, -len(grid) % 8), mode="edge")  # Fewer shapes to compile.
    return grid, int(counts[np.isin(values, own)].max())
