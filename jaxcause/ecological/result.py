"""The fitted table with its labels."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcause.core.ecological import Settings
from jaxcause.ecological.district import District, bounds, group_tables
from jaxcause.ecological.frames import bounds_frame, long_frame, wide_frame
from jaxcause.ecological.margins import Margins
from jaxcause.errors import InputError
from jaxcause.options import check_choice, counted, listing, suggestion
from jaxcause.results import ESTIMATE_COLUMNS, Summarized, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_ROWS = 64


@dataclass(frozen=True, repr=False, eq=False)
class EcologicalFit(Summarized):
    """The result of `fit_ecological`. With `by`, every table's index starts with the district."""

    _districts: dict[Any, District]
    _settings: Settings
    _weights: Any
    by: Any
    notes: tuple[str, ...]

    @property
    def method(self) -> str:
        return self._settings.method

    @property
    def level(self) -> float:
        return self._settings.level

    @property
    def num_rows(self) -> int:
        """The rows of the data that were used: the groups with members."""
        return sum(int(each.rows.any(axis=1).sum()) for each in self._margins.values())

    @property
    def converged(self) -> bool:
        return all(district.info.is_converged for district in self._districts.values())

    @property
    def probabilities(self) -> pd.DataFrame:
        """P(column | row), rows x columns."""
        return self._wide("estimate")

    @property
    def counts(self) -> pd.DataFrame:
        """The estimated members of each cell, rows x columns."""
        return self._wide("counts")

    def to_frame(self) -> pd.DataFrame:
        """A row per cell: the probability with its interval, the count, and the bounds.

        The p-value tests the cell against its column's overall share, that is, no association.
        """
        fields = [*ESTIMATE_COLUMNS, "count", "lower", "upper"]
        tables = {name: np.stack(x.result[: len(fields)]) for name, x in self._districts.items()}
        return long_frame(tables, fields, self._margins, self.by)

    def bounds(self, per_group: bool = False) -> pd.DataFrame:
        """The `lower` and `upper` bounds on each probability, which hold whatever the model."""
        return bounds_frame(self._margins, self.by, per_group)

    def group_counts(self) -> pd.DataFrame:
        """Each group's estimated table, which meets its own margins. The index is (group, row)."""
        tables = {name: group_tables(each) for name, each in self._districts.items()}
        return wide_frame(tables, self._margins, self.by)

    def district(self, name: Any) -> "EcologicalFit":
        """One district of a fit with `by`."""
        if self.by is None:
            raise InputError("This fit has no districts. Name their column with by.")
        if name not in self._districts:
            raise InputError(
                f"There is no {self.by} {name!r}.{suggestion(name, self._districts)}"
                f" There are {listing(self._districts)}."
            )
        return replace(self, _districts={name: self._districts[name]})

    def plot(self, kind: str = "heatmap", ax: "Axes | None" = None) -> "Axes":
        """A "heatmap" of the probabilities with their intervals, or a 2 x 2 "tomography" plot."""
        from jaxcause.plots import ecological as plots

        check_choice("kind", kind, ("heatmap", "tomography"))
        if len(self._districts) > 1:
            raise InputError("A plot shows one district. Choose it first: fit.district(name).")
        estimates, margins = self.to_frame(), next(iter(self._margins.values()))
        if self.by is not None:
            estimates = estimates.droplevel(0)
        if kind == "heatmap":
            return plots.plot_heatmap(estimates, self.level, ax)
        has_row, has_column = margins.rows.any(axis=0), margins.columns.any(axis=0)
        if len(estimates) != 4 or has_row.sum() != 2 or has_column.sum() != 2:
            raise InputError("The tomography plot is for 2 x 2 tables. Use merge to make one.")
        ends = bounds(margins, per_group=True)[:, margins.rows.any(axis=1)]
        lower, upper = ends[..., has_column.argmax()][..., has_row]
        return plots.plot_tomography(estimates, lower, upper, ax)

    @property
    def _margins(self) -> dict[Any, Margins]:
        return {name: district.margins for name, district in self._districts.items()}

    def _wide(self, field: str) -> pd.DataFrame:
        tables = {name: getattr(each.result, field) for name, each in self._districts.items()}
        return wide_frame(tables, self._margins, self.by)

    def _summary(self) -> Summary:
        settings, table = self._settings, self.to_frame().drop(columns="p_value")
        sizes = np.concatenate([each.rows.sum(axis=1) for each in self._margins.values()])
        weighting = "" if self._weights is None else f" with weights {self._weights!r}"
        within = "" if self.by is None else f" in {counted(len(self._districts), 'district')}"
        lines = [
            f"Method {self.method!r}{weighting}, from {counted(self.num_rows, 'group')}"
            f"{within} with {sizes.sum():,.0f} members."
        ]
        footer = [
            "The estimates and intervals assume that a row's behaviour does not vary with its"
            " group's make-up, which the margins cannot confirm. On real tables the intervals"
            " cover less often than their level says. The bounds (lower, upper) assume nothing."
        ]
        if settings.bootstrap:
            lines.append(
                f"{100 * settings.level:g}% intervals from {settings.bootstrap:,} bootstrap draws"
                " over groups."
            )
        else:
            lines.append("There are no intervals, since bootstrap is 0.")
            table = table.drop(columns=["std_error", "ci_low", "ci_high"])
        if self.by is not None and len(table) > _SHOWN_ROWS:
            footer.insert(0, f"These are the first {_SHOWN_ROWS} of {len(table):,} cells.")
            table = table.head(_SHOWN_ROWS)
        title = "Ecological inference: P(column | row)"
        return Summary(title, lines, table.round(4).round({"count": 0}), footer, self.notes)
