"""The outcome's whole distribution, under any change."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.attribution.evaluation import Evaluator, Values
from jaxcause.attribution.learners import Choice
from jaxcause.attribution.regressions import set_up_regressions
from jaxcause.attribution.statistics import cdf_measure
from jaxcause.core.attribution.statistics import monotone
from jaxcause.core.attribution.targets import spread_grid
from jaxcause.errors import InputError, Notes
from jaxcause.options import check_number
from jaxcause.results import Summarized, Summary, estimate_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_GRID = 1000
_DEFAULT_GRID = 64


@dataclass(frozen=True, repr=False, eq=False)
class Distribution(Summarized):
    """The outcome's CDF under several scenarios. Each band covers its whole curve at once."""

    outcome: Any
    level: float
    notes: tuple[str, ...]
    _table: pd.DataFrame
    _is_discrete: bool

    def to_frame(self) -> pd.DataFrame:
        """The share at or below each value, indexed by scenario and value."""
        return self._table.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from jaxcause.plots.attribution import plot_distributions

        has_bands = self._table["std_error"].notna().all()
        band = f"with {100 * self.level:g}% bands" if has_bands else "without bands"
        return plot_distributions(self._table, self.outcome, band, self._is_discrete, ax)

    def _summary(self) -> Summary:
        wide = self._table["estimate"].unstack(0, sort=False)
        return Summary(
            f"Share of {self.outcome} at or below each value",
            ["to_frame() has every value, with the bands."],
            wide.iloc[:: -(-len(wide) // 10)],
            notes=self.notes,
        )


def estimate_distribution(
    evaluator: Evaluator,
    regressor: Choice,
    coalitions: list[NDArray],
    grid: Sequence[float] | None,
    level: float,
    method: str,
) -> Distribution:
    earlier, notes = evaluator.regressions, Notes()
    data = earlier.runner.data
    points = spread_grid(data.outcome, _DEFAULT_GRID, 0.01) if grid is None else _checked(grid)
    measure = cdf_measure("distribution", points)
    regressions = set_up_regressions(
        regressor, earlier.runner, earlier.log_ratios, measure, corrected=method != "regression"
    )
    evaluator = replace(evaluator, regressions=regressions, measure=measure)
    players = data.model.players
    scenarios = {(0,) * len(players): data.labels[0], (1,) * len(players): data.labels[1]}
    for coalition in coalitions:
        changed = ", ".join(
            str(name) for name, flag in zip(players, coalition, strict=True) if flag
        )
        scenarios.setdefault(tuple(map(int, coalition)), f"{changed} changed")
    means, errors = evaluator.bootstrapped_means(np.array(list(scenarios), np.int8), notes)

    curves = {}
    for position, name in enumerate(scenarios.values()):
        values = Values(means[position], errors=errors[:, position])
        curve = estimate_frame(
            values.estimate,
            values.std_error if method == "robust" else np.full(len(points), np.nan),
            pd.Index(points, name="value"),
            critical=evaluator.critical_value(values, slice(None), level),
        )
        for column in ("estimate", "ci_low", "ci_high"):  # Rearranging a band keeps its coverage.
            curve[column] = np.asarray(monotone(curve[column].to_numpy()))
        curves[name] = curve
    if method != "robust":
        notes.append(f"method={method!r} gives no bands. Use method='robust' for them.")
    table = pd.concat(curves, names=["scenario"])
    is_discrete = bool(np.isin(data.outcome, points).all())
    return Distribution(data.model.outcome, level, tuple(notes), table, is_discrete)


def _checked(grid: Any) -> NDArray[np.float64]:
    if np.ndim(grid) != 1 or not 0 < len(grid) <= MAX_GRID:
        raise InputError(f"grid must be a list of 1 to {MAX_GRID:,} values of the outcome.")
    return np.unique([check_number("Each value of grid", value) for value in grid])
