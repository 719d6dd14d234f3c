"""The fitted table with its labels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcause.core.ecological import Bounded, Settings
from jaxcause.core.ecological.estimator import WEAK_WIDTH
from jaxcause.ecological.district import District, bounds, trimmed
from jaxcause.ecological.frames import (
    Axis,
    bounds_frame,
    column_axis,
    labelled_frame,
    long_frame,
    row_axis,
    wide_frame,
)
from jaxcause.ecological.knowledge import position
from jaxcause.ecological.margins import Margins
from jaxcause.errors import IdentificationWarning, InputError, Notes
from jaxcause.options import check_choice, check_number, counted, listing, suggestion
from jaxcause.results import ESTIMATE_COLUMNS, Summarized, Summary
from jaxcause.tables.columns import as_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_ROWS = 64
_CONTEXTS = tuple(step / 10 for step in range(11))
_CELL_COLUMNS = [*ESTIMATE_COLUMNS, "count", "lower", "upper"]
_CAVEATS = {
    "total": "The margins cannot show how far a row's behaviour follows its group's make-up. The"
    " intervals allow for as much as real tables have had, and sensitivity() shows more.",
    "sampling": "These intervals assume that a row's behaviour does not follow its group's make-up,"
    " which the margins cannot confirm. On real tables they cover far less often than they say.",
    None: "The margins cannot show how far a row's behaviour follows its group's make-up, and"
    " sensitivity() shows what that would change.",
}


@dataclass(frozen=True, repr=False, eq=False)
class EcologicalFit(Summarized):
    """The result of `fit_ecological`. With `by`, every table's index starts with the district."""

    _districts: dict[Any, District]
    _settings: Settings
    _fitted_with: str
    by: Any
    notes: tuple[str, ...]

    @property
    def method(self) -> str:
        return self._settings.method

    @property
    def level(self) -> float:
        return self._settings.level

    @property
    def interval(self) -> str:
        return self._settings.interval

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
        fields = [*ESTIMATE_COLUMNS, "counts", "lower", "upper"]
        tables = {
            name: np.stack([each.table(field) for field in fields])
            for name, each in self._districts.items()
        }
        return long_frame(tables, _CELL_COLUMNS, self._margins, self.by)

    def contrast(self, first: Any, second: Any) -> pd.DataFrame:
        """A row per column: row `first`'s probability less row `second`'s, with its bounds.

        The p-value tests the gap against zero.
        """
        pair = [
            position(name, self._names.row_names, "contrast", "row") for name in (first, second)
        ]
        if pair[0] == pair[1]:
            raise InputError(f"contrast needs two different rows, and has {first!r} twice.")
        tables = {name: each.contrast(*pair).T for name, each in self._districts.items()}
        self._warn_of_blanks(tables, f"{first!r} or {second!r} has no members")
        fields = pd.Index(Bounded._fields)
        return labelled_frame(tables, fields, self._margins, self.by, lambda x, _: [column_axis(x)])

    def among(self, columns: Sequence[Any]) -> pd.DataFrame:
        """`to_frame()`, with each row's probabilities taken among these columns only."""
        known = self._names.column_names
        chosen = [position(name, known, "among", "column") for name in as_names(columns, "among")]
        if len(chosen) < 2:
            raise InputError(f"among needs two columns or more, out of {listing(known)}.")
        tables = {}
        for name, each in self._districts.items():
            *five, lower, upper = each.among(chosen)
            tables[name] = np.stack([*five, each.table("counts")[:, chosen], lower, upper], axis=2)
        present = {name: x[self._margins[name].rows.any(axis=0)] for name, x in tables.items()}
        self._warn_of_blanks(present, f"A row has no estimated members in {listing(columns)}")

        def axes(margins: Margins, _: int) -> list[Axis]:
            return [row_axis(margins), column_axis(margins, chosen)]

        return labelled_frame(tables, pd.Index(_CELL_COLUMNS), self._margins, self.by, axes)

    def sensitivity(self, contexts: Iterable[float] = _CONTEXTS) -> pd.DataFrame:
        """Each cell's `estimate` at each context, and its `shift` from the fit's own.

        The context is the part of the fitted association that the groups' make-up causes: at 0
        behaviour depends on the row alone, and at 1 on the group alone. It may be from -1 to 2.
        """
        given = list(contexts) if isinstance(contexts, Iterable) else [contexts]
        steps = [check_number("contexts", each, -1, 2, closed=True) for each in given]
        if not steps:
            raise InputError("contexts needs one number or more.")
        tables = {}
        for name, each in self._districts.items():
            cells = each.sensitivity(np.array(steps))
            tables[name] = np.stack([cells, cells - each.table("estimate")[..., None]], axis=3)
        present = {name: x[self._margins[name].rows.any(axis=0)] for name, x in tables.items()}
        self._warn_of_blanks(present, "No table met the margins at some contexts")

        def axes(margins: Margins, _: int) -> list[Axis]:
            last = "context", steps, np.full(len(steps), True)
            return [row_axis(margins), column_axis(margins), last]

        return labelled_frame(tables, pd.Index(["estimate", "shift"]), self._margins, self.by, axes)

    def weak_cells(self) -> pd.Index:
        """The cells that the margins hardly identify, as labels of `to_frame()`."""
        tables = {
            name: trimmed(each.info.is_weak, each.margins)[None]
            for name, each in self._districts.items()
        }
        is_weak = long_frame(tables, ["weak"], self._margins, self.by)["weak"]
        return is_weak.index[is_weak]

    def bounds(self, per_group: bool = False) -> pd.DataFrame:
        """The `lower` and `upper` bounds on each probability, which hold whatever the model."""
        return bounds_frame(self._margins, self.by, per_group)

    def group_counts(self) -> pd.DataFrame:
        """Each group's estimated table, which meets its own margins. The index is (group, row)."""
        tables = {name: each.group_tables() for name, each in self._districts.items()}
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
        """A "heatmap" of the probabilities, their "sensitivity", or a 2 x 2 "tomography" plot."""
        from jaxcause.plots import ecological as plots

        check_choice("kind", kind, ("heatmap", "sensitivity", "tomography"))
        if len(self._districts) > 1:
            raise InputError("A plot shows one district. Choose it first: fit.district(name).")
        estimates, margins = self.to_frame(), self._names
        if self.by is not None:
            estimates = estimates.droplevel(0)
        if kind == "heatmap":
            return plots.plot_heatmap(estimates, self.level, ax)
        if kind == "sensitivity":
            paths = self.sensitivity()["estimate"].to_numpy().reshape(len(estimates), -1)
            return plots.plot_sensitivity(estimates, paths, np.array(_CONTEXTS), self.level, ax)
        has_row, has_column = margins.rows.any(axis=0), margins.columns.any(axis=0)
        if len(estimates) != 4 or has_row.sum() != 2 or has_column.sum() != 2:
            raise InputError("The tomography plot is for 2 x 2 tables. Use merge to make one.")
        ends = bounds(margins, per_group=True)[:, margins.rows.any(axis=1)]
        lower, upper = ends[..., has_column.argmax()][..., has_row]
        return plots.plot_tomography(estimates, lower, upper, ax)

    @property
    def _margins(self) -> dict[Any, Margins]:
        return {name: district.margins for name, district in self._districts.items()}

    @property
    def _names(self) -> Margins:
        """The first district's margins. All have the same categories."""
        return next(iter(self._districts.values())).margins

    def _warn_of_blanks(self, tables: dict[Any, np.ndarray], cause: str) -> None:
        """The estimates come first on each table's last axis."""
        if names := [name for name, table in tables.items() if np.isnan(table[..., 0]).any()]:
            place = "" if self.by is None else f" in {self.by} {listing(names)}"
            Notes().warn(f"{cause}{place}, so some answers are NaN.", IdentificationWarning)

    def _wide(self, field: str) -> pd.DataFrame:
        tables = {name: each.table(field) for name, each in self._districts.items()}
        return wide_frame(tables, self._margins, self.by)

    def _weakness(self) -> list[str]:
        weak = self.weak_cells()
        if weak.empty:
            return []
        if self.by is not None:
            which = f"{counted(len(weak), 'cell')}, which weak_cells() lists"
        else:
            columns: dict[Any, list[Any]] = {}
            for row, column in weak:
                columns.setdefault(row, []).append(column)
            every = len(self._names.column_names)
            whole = [row for row, names in columns.items() if len(names) == every]
            parts = [
                f"{row!r} in {listing(x, 30)}" for row, x in columns.items() if row not in whole
            ]
            which = "; ".join([f"any cell of {listing(whole, 30)}"] * bool(whole) + parts)
        return [
            f"The margins hardly identify {which}. Neither the bounds nor the groups' trend narrows"
            f" such a cell to a range of {WEAK_WIDTH:.2f}, so its estimate rests on the model."
        ]

    def _summary(self) -> Summary:
        settings, table = self._settings, self.to_frame().drop(columns="p_value")
        sizes = np.concatenate([each.rows.sum(axis=1) for each in self._margins.values()])
        weighting = f" with {self._fitted_with}" if self._fitted_with else ""
        within = "" if self.by is None else f" in {counted(len(self._districts), 'district')}"
        lines = [
            f"Method {self.method!r}{weighting}, from {counted(self.num_rows, 'group')}"
            f"{within} with {sizes.sum():,.0f} members."
        ]
        footer = [*self._weakness(), _CAVEATS[settings.interval if settings.bootstrap else None]]
        if settings.bootstrap and settings.interval == "total" and self.method != "likelihood":
            footer.append(
                "On real tables, least squares covers less often than the default method."
            )
        footer.append("The bounds (lower, upper) hold whatever the model.")
        if settings.bootstrap:
            bias = "with" if settings.interval == "total" else "without"
            lines.append(
                f"{100 * settings.level:g}% intervals {bias} aggregation bias, from"
                f" {settings.bootstrap:,} bootstrap draws over groups."
            )
        else:
            lines.append("There are no intervals, since bootstrap is 0.")
            table = table.drop(columns=["std_error", "ci_low", "ci_high"])
        if self.by is not None and len(table) > _SHOWN_ROWS:
            footer.insert(0, f"These are the first {_SHOWN_ROWS} of {len(table):,} cells.")
            table = table.head(_SHOWN_ROWS)
        title = "Ecological inference: P(column | row)"
        return Summary(title, lines, table.round(4).round({"count": 0}), footer, self.notes)
