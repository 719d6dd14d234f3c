"""The outcome's whole distribution, under any change."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.attribution.fitted import Fitted
from jaxcause.core.attribution import questions
from jaxcause.core.attribution.grids import spread_grid
from jaxcause.errors import InputError, Notes
from jaxcause.options import check_number
from jaxcause.results import Summarized, Summary, labelled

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

        has_bands = self._table["std_error"].notna().any()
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
    fitted: Fitted, coalitions: list[NDArray], grid: Sequence[float] | None
) -> Distribution:
    table, settings, notes = fitted.table, fitted.settings, Notes()
    # The fit's own outcome may be a function of this one.
    outcome = fitted.in_order(table.outcome)
    data = questions.with_outcome(fitted.fit.data, outcome)
    with jax.enable_x64(True):
        points = np.unique(
            spread_grid(data, _DEFAULT_GRID, 0.01) if grid is None else _checked(grid)
        )
    players = table.model.players
    coalitions = [each[-len(players) :] for each in coalitions]  # Volume moves no share.
    scenarios = {(0,) * len(players): table.labels[0], (1,) * len(players): table.labels[1]}
    for coalition in coalitions:
        changed = (str(name) for name, flag in zip(players, coalition, strict=True) if flag)
        scenarios.setdefault(tuple(map(int, coalition)), f"{', '.join(changed)} changed")

    asked = fitted.fit._replace(data=data), np.array(list(scenarios), np.int8), points
    curves = fitted.ask(questions.distributions, *asked, notes=notes)
    if settings.method != "robust":
        notes.append(f"method={settings.method!r} gives no bands. Use method='robust' for them.")
    elif fitted.info.is_withheld:
        notes.append("The samples overlap too little for a band under any change.")
    if fitted.info.census.unmatched.any():
        notes.append("The curves leave out the unmatched rows.")
    index = pd.MultiIndex.from_product([scenarios.values(), points], names=["scenario", "value"])
    is_discrete = bool(np.isin(table.outcome, points).all())
    return Distribution(
        table.model.outcome, settings.level, tuple(notes), labelled(curves, index), is_discrete
    )


def _checked(grid: Any) -> list[float]:
    if np.ndim(grid) != 1 or not 0 < len(grid) <= MAX_GRID:
        raise InputError(f"grid must be a list of 1 to {MAX_GRID:,} values of the outcome.")
    return [check_number("Each value of grid", value) for value in grid]
