"""From a table with a row per group to checked row and column counts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.ecological.categories import ABSTENTION, merged_categories
from jaxcause.ecological.totals import without_totals
from jaxcause.errors import InputError, Notes
from jaxcause.options import counted, listing, plain
from jaxcause.tables.columns import (
    as_frame,
    as_names,
    label_codes,
    nonnegative_values,
    require_columns,
    weight_values,
)
from jaxcause.tables.missing import complete_rows

Counts = NDArray[np.float64]


@dataclass(frozen=True)
class Margins:
    """The groups of one district, a group to a row. Both sides have the same totals."""

    rows: Counts
    columns: Counts
    weights: Counts | None
    groups: pd.Index
    row_names: list[Any]
    column_names: list[Any]

    def take(self, positions: NDArray[np.intp]) -> "Margins":
        arrays = {name: getattr(self, name) for name in ("rows", "columns", "weights", "groups")}
        return replace(self, **{name: x[positions] for name, x in arrays.items() if x is not None})


def read_margins(
    data: Any,
    rows: Any,
    columns: Any,
    notes: Notes,
    *,
    total: Any,
    by: Any,
    group: Any,
    merge: Mapping[Any, Any] | None,
    abstention: bool,
    missing: str,
    keep_totals: bool,
    weights: Any = None,
) -> dict[Any, Margins]:
    """The margins of each district. Without `by` there is one, called `None`."""
    frame = as_frame(data)
    rows, columns = as_names(rows, "rows"), as_names(columns, "columns")
    if both := [name for name in rows if name in columns]:
        raise InputError(f"rows and columns both name {listing(both)}. Give each its own columns.")
    sides = merged_categories({"rows": rows, "columns": columns}, merge, abstention)
    others = [name for name in (total, by, group, weights) if name is not None]
    require_columns(frame, [*rows, *columns, *others])
    if not keep_totals:
        counted_in = [*rows, *columns] if total is None else [total, *rows, *columns]
        frame = without_totals(frame, counted_in, by, group, notes)
    if by is not None:
        frame = _absent_as_zero(frame, [*rows, *columns], by)
    frame = complete_rows(frame, [*rows, *columns, *others], missing, notes)
    groups = frame.index.to_flat_index() if group is None else pd.Index(frame[group])
    groups = groups.rename("group" if groups.name is None else groups.name)
    frame = frame.set_axis(groups if by is None else _within(groups, frame[by]))

    counts = [_side_counts(frame, side) for side in sides]
    if total is None:
        _refuse_shares(counts)
        sizes = counts[0].sum(axis=1)
        if abstention:
            sizes = np.maximum(sizes, counts[1].sum(axis=1))
        # Each count may be half a member off, but small groups must still nearly agree.
        slacks = [np.clip(0.05 * sizes, 1, (len(rows) + len(columns)) / 2)] * 2
    else:
        sizes = weight_values(frame[total])
        scaled = [
            _from_shares(side, sizes, len(names))
            for side, names in zip(counts, (rows, columns), strict=True)
        ]
        counts, slacks = [side for side, _ in scaled], [slack for _, slack in scaled]
    if not sizes.any():
        raise InputError(f"The counts in {listing(rows)} are all zero, so there is nothing to fit.")

    labels = [list(side) for side in sides]
    for side, argument in enumerate(("rows", "columns")):
        shortfall = sizes - counts[side].sum(axis=1)
        if abstention and (shortfall > slacks[side]).any():
            counts[side] = np.column_stack([counts[side], np.maximum(shortfall, 0)])
            labels[side].append(ABSTENTION)
            notes.append(f"{ABSTENTION!r} was added to the {argument}, for the members they lack.")
        if len(labels[side]) < 2:
            raise InputError(f"{argument} needs two categories or more, and has {labels[side]}.")
        _refuse_gaps(counts[side], sizes, slacks[side], frame.index, argument, total)
        counts[side] = _rescaled(counts[side], sizes, argument, notes)

    group_weights = None if weights is None else weight_values(frame[weights])
    margins = Margins(counts[0], counts[1], group_weights, groups, labels[0], labels[1])
    if empty := int((sizes == 0).sum()):
        notes.append(f"Left out {counted(empty, 'empty group')}: {listing(groups[sizes == 0])}.")
    if by is None:
        return {None: margins}
    codes, districts = label_codes(frame[by], most=None)
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return {name: margins.take(rows) for name, rows in zip(districts, members, strict=True)}


def _absent_as_zero(frame: pd.DataFrame, names: list[Any], by: Any) -> pd.DataFrame:
    """A category that is blank throughout a district does not exist there."""
    is_absent = frame[names].isna().groupby(frame[by].to_numpy(), dropna=False).transform("all")
    frame = frame.copy(deep=False)
    for name in is_absent.columns[is_absent.any()]:
        frame[name] = frame[name].astype(object).mask(is_absent[name].to_numpy(), 0)
    return frame


def _within(groups: pd.Index, districts: pd.Series) -> pd.Index:
    """Labels for messages, since a group's name may recur in other districts."""
    pairs = zip(groups.tolist(), districts.tolist(), strict=True)
    return pd.Index([f"{group} of {district}" for group, district in pairs], name=groups.name)


def _side_counts(frame: pd.DataFrame, categories: dict[Any, list[Any]]) -> Counts:
    sums = [sum(nonnegative_values(frame[name]) for name in parts) for parts in categories.values()]
    return np.column_stack(sums)


def _refuse_shares(counts: list[Counts]) -> None:
    """The likelihood needs head counts, and would read shares as groups of one person."""
    for side in counts:
        if side.sum(axis=1).max() < 1.5 and (side % 1).any():
            raise InputError(
                "rows or columns hold shares, not counts. Name the column with each group's head"
                " count in total."
            )


def _from_shares(values: Counts, sizes: Counts, parts: int) -> tuple[Counts, Counts]:
    """Counts from fractions, percentages or counts, and how far rounding may move their sum."""
    is_used = sizes > 0
    sums = values.sum(axis=1)[is_used]
    if np.median(sums) <= 1.5:
        whole = 1
    elif (
        np.median(sums) <= 105 and np.median(np.abs(sums - 100) - np.abs(sums - sizes[is_used])) < 0
    ):
        whole = 100
    else:
        return values, np.clip(0.05 * sizes, 1, parts / 2)
    return values * sizes[:, None] / whole, sizes * min(0.005 * parts, 0.05) * (1 + 1e-9)


def _refuse_gaps(
    counts: Counts, sizes: Counts, slack: Counts, groups: pd.Index, argument: str, total: Any
) -> None:
    sums = counts.sum(axis=1)
    bad = np.flatnonzero((np.abs(sums - sizes) > slack) | ((sums == 0) & (sizes > 0)))
    if not len(bad):
        return
    cases = [
        f"{groups.name} {plain(groups[g])!r} has {sums[g]:,.10g} against {sizes[g]:,.10g}"
        + (f" (a share of {sums[g] / sizes[g]:.4g})" if total is not None and sizes[g] else "")
        for g in bad[:8]
    ]
    target = "the rows' total" if total is None else f"the total in {total!r}"
    raise InputError(
        f"The {argument} do not add up to {target} in {counted(len(bad), 'group')}:"
        f" {'; '.join(cases)}{'; and more' if len(bad) > 8 else ''}. Correct the counts, name every"
        " category, or set abstention to count the shortfall as a category of its own."
    )


def _rescaled(counts: Counts, sizes: Counts, argument: str, notes: Notes) -> Counts:
    sums = counts.sum(axis=1)
    if rounded := int((np.abs(sums - sizes) > 1e-6 * sizes).sum()):
        notes.append(
            f"The {argument} of {counted(rounded, 'group')} missed the total by no more than"
            " rounding, and were scaled to it."
        )
    return counts * (sizes / np.where(sums > 0, sums, 1))[:, None]
