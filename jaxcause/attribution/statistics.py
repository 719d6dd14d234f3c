"""The statistics that can be attributed, each as functions of y and a way to combine them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcause.attribution.prepared import Prepared
from jaxcause.core.attribution import statistics, targets
from jaxcause.errors import AssumptionWarning, InputError, Notes
from jaxcause.options import check_choice, check_number

_WASSERSTEIN_BINS = 64


@dataclass(frozen=True)
class Quantile:
    """The value below which this share of the outcome lies: 0.5 is the median."""

    level: float

    def __post_init__(self) -> None:
        check_number("A quantile's level", self.level, 0, 1)


@dataclass(frozen=True)
class Cdf:
    """The share of outcomes at or below `value`."""

    value: float

    def __post_init__(self) -> None:
        check_number("The value of a Cdf", self.value)


@dataclass(frozen=True)
class Measure:
    """`targets(y, which)` gives some of the `width` functions of y whose means are estimated.

    `combine` makes the statistic from means shaped (..., coalition, target), where the first
    coalition is the old sample. Without it the means are the statistic.
    """

    name: str
    targets: Callable[[NDArray, NDArray], NDArray]
    width: int = 1
    combine: Callable[[Any], Any] | None = None

    def centred_targets(
        self, outcome: NDArray, weights: Any, which: NDArray
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The targets less their means, which would cost digits, and those means."""
        values = self.targets(outcome[:, None], which).astype(np.float64, copy=False)
        centres = weights @ values / weights.sum()
        return values - centres, centres


def check_statistic(statistic: Any) -> None:
    if not (isinstance(statistic, Quantile | Cdf) or callable(statistic)):
        check_choice("statistic", statistic, ("mean", "variance", "median", "wasserstein"))
    if isinstance(statistic, type):
        raise InputError("statistic must be an instance, such as Quantile(0.9) or Cdf(20).")


def measure_for(statistic: Any, data: Prepared, notes: Notes) -> Measure:
    outcome = data.model.outcome
    if statistic == "median":
        statistic = Quantile(0.5)
    if isinstance(statistic, Quantile):
        return _quantile_measure(statistic.level, data, notes)
    if isinstance(statistic, Cdf):
        return cdf_measure(f"share of {outcome} at or below {statistic.value:g}", [statistic.value])
    if callable(statistic):
        return _function_measure(statistic, data)
    if statistic == "variance":
        powers = partial(targets.powers, data.outcome.mean())
        return Measure(f"variance of {outcome}", powers, 2, statistics.variance)
    if statistic == "wasserstein":
        notes.append(
            "A distance cannot be negative, so noise inflates it, and its intervals are unreliable"
            " where two of the distributions compared are nearly the same."
        )
        edges = targets.spread_grid(data.outcome, _WASSERSTEIN_BINS + 1)
        edges = edges if len(edges) > 1 else np.append(edges, np.nextafter(edges, np.inf))
        distance = partial(statistics.wasserstein, widths=np.diff(edges))
        name = f"Wasserstein distance of {outcome} from the old sample"
        return Measure(name, partial(targets.binned_cdf, edges), len(edges) - 1, distance)
    return Measure(f"mean of {outcome}", partial(targets.powers, 0.0))


def cdf_measure(name: str, grid: Any, combine: Callable[[Any], Any] | None = None) -> Measure:
    return Measure(name, partial(targets.at_or_below, np.asarray(grid, float)), len(grid), combine)


def _function_measure(function: Callable[..., Any], data: Prepared) -> Measure:
    """The function is called once, on all outcomes, so that it sees no padding."""
    with np.errstate(all="ignore"):
        values = np.asarray(function(data.outcome.copy()))
    if values.shape != data.outcome.shape or values.dtype.kind not in "biuf":
        raise InputError(
            "statistic must turn an array of outcomes into as many numbers, whose mean is"
            f" attributed, but it gave shape {values.shape} of {values.dtype}."
        )
    if not np.isfinite(values).all():
        first = (~np.isfinite(values)).argmax()
        raise InputError(
            f"statistic gives {values[first]} where {data.model.outcome!r} is"
            f" {data.outcome[first]:g}. It must be finite for every row."
        )
    name = getattr(function, "__name__", "f").replace("<lambda>", "f")
    order = np.argsort(data.outcome)
    look_up = partial(targets.looked_up, data.outcome[order], values[order])
    return Measure(f"mean of {name}({data.model.outcome})", look_up)


def _quantile_measure(level: float, data: Prepared, notes: Notes) -> Measure:
    samples = ~data.is_new & data.is_scored, data.is_new & data.is_scored
    for side in samples:
        if (beyond := min(level, 1 - level) * side.sum()) < 10:
            notes.warn(
                f"Only about {beyond:.0f} rows of a sample lie beyond the {level:g} quantile, too"
                " few for a reliable interval.",
                AssumptionWarning,
            )
    grid, tied = targets.quantile_grid(data.outcome, data.weights, samples, level)
    if tied > max(2, 0.05 * len(data.outcome)):
        notes.warn(
            f"Many rows share the value of {data.model.outcome!r} at this quantile, so it moves in"
            " jumps and its intervals are rough. Cdf(value) suits such an outcome better.",
            AssumptionWarning,
        )
    invert = partial(statistics.quantile, grid=grid, level=float(level))
    name = "median" if level == 0.5 else f"{level:g} quantile"
    return cdf_measure(f"{name} of {data.model.outcome}", grid, invert)
