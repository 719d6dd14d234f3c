"""From a table with a row per group to checked row and column counts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.ecological.categories import ABSTENTION, merged_categories
from jaxcause.ecological.knowledge import covariate_terms, impossible_cells
from jaxcause.ecological.totals import without_totals
from jaxcause.errors import InputError, Notes
from jaxcause.options import check_choice, counted, listing, plain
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
_SIDES = ("rows", "columns")
_PLACE = "(place in the matrix of weights)"


@dataclass(frozen=True)
class Margins:
    """The groups of one district, a group to a row. Both sides have the same totals.

    `weights` has a number for each group, or for each pair of groups.
    """

    rows: Counts
    columns: Counts
    weights: Counts | None
    groups: pd.Index
    row_names: list[Any]
    column_names: list[Any]
    covariates: Counts | None = None
    impossible: NDArray[np.bool_] | None = None

    def take(self, positions: NDArray[np.intp]) -> "Margins":
        arrays = {name: getattr(self, name) for name in ("rows", "columns", "weights", "groups")}
        taken = {name: x[positions] for name, x in arrays.items() if x is not None}
        if self.weights is not None and self.weights.ndim == 2:
            taken["weights"] = taken["weights"][:, positions]
        return replace(self, **taken)

    def with_covariates(self, columns: pd.DataFrame) -> "Margins":
        terms = covariate_terms(columns, self.rows.sum(axis=1) > 0)
        return replace(self, covariates=terms) if terms.size else self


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
    rescale: str | None,
    impossible: Any,
    weights: Any = None,
    matrix: Counts | None = None,
    covariates: Any = None,
) -> dict[Any, Margins]:
    """The margins of each district. Without `by` there is one, called `None`.

    `weights` names a column, and `matrix` has a row and a column for each row of `data`.
    """
    frame, covariates = as_frame(data), as_names(covariates, "covariates")
    if rescale is not None:
        check_choice("rescale", rescale, _SIDES)
        if abstention:
            raise InputError(
                "abstention counts a shortfall as members, and rescale scales it away. Choose one."
            )
    rows, columns = as_names(rows, "rows"), as_names(columns, "columns")
    if both := [name for name in rows if name in columns]:
        raise InputError(f"rows and columns both name {listing(both)}. Give each its own columns.")
    sides = merged_categories({"rows": rows, "columns": columns}, merge, abstention)
    if both := [name for name in covariates if name in rows + columns]:
        raise InputError(f"covariates names {listing(both)}, which the table counts. Leave it out.")
    others = [name for name in (total, by, group, weights) if name is not None] + covariates
    require_columns(frame, [*rows, *columns, *others])
    if matrix is not None:  # As a column, the rows' places outlast the rows that are left out.
        frame = frame.copy(deep=False)
        frame[_PLACE] = np.arange(len(frame))
        others.append(_PLACE)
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
        _refuse_shares([side for name, side in zip(_SIDES, counts, strict=True) if name != rescale])
        sizes = counts[1 if rescale == "rows" else 0].sum(axis=1)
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
        empty_side = columns if rescale == "rows" else rows
        raise InputError(
            f"The counts in {listing(empty_side)} are all zero, so there is nothing to fit."
        )

    labels = [list(side) for side in sides]
    for side, argument in enumerate(_SIDES):
        shortfall = sizes - counts[side].sum(axis=1)
        if abstention and (shortfall > slacks[side]).any():
            counts[side] = np.column_stack([counts[side], np.maximum(shortfall, 0)])
            labels[side].append(ABSTENTION)
            notes.append(f"{ABSTENTION!r} was added to the {argument}, for the members they lack.")
        if len(labels[side]) < 2:
            raise InputError(f"{argument} needs two categories or more, and has {labels[side]}.")
        sums = counts[side].sum(axis=1)
        if argument == rescale:
            _report_rescaling(sums, sizes, frame.index, argument, notes)
        else:
            _refuse_gaps(sums, sizes, slacks[side], frame.index, argument, total)
            _report_rounding(sums, sizes, argument, notes)
        counts[side] = counts[side] * (sizes / np.where(sums > 0, sums, 1))[:, None]

    group_weights = None if weights is None else weight_values(frame[weights])
    if matrix is not None:
        group_weights = matrix[np.ix_(frame[_PLACE], frame[_PLACE])]
    mask = impossible_cells(impossible, *labels)
    margins = Margins(counts[0], counts[1], group_weights, groups, labels[0], labels[1], None, mask)
    if empty := int((sizes == 0).sum()):
        notes.append(f"Left out {counted(empty, 'empty group')}: {listing(groups[sizes == 0])}.")
    if by is None:
        return {None: margins.with_covariates(frame[covariates])}
    codes, districts = label_codes(frame[by], most=None)
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    found = [margins.take(places) for places in members]
    if covariates:
        found = [
            each.with_covariates(frame[covariates].iloc[places])
            for each, places in zip(found, members, strict=True)
        ]
    return dict(zip(districts, found, strict=True))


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
    sums: Counts, sizes: Counts, slack: Counts, groups: pd.Index, argument: str, total: Any
) -> None:
    bad = np.flatnonzero((np.abs(sums - sizes) > slack) | ((sums == 0) & (sizes > 0)))
    if not len(bad):
        return
    cases = [
        f"{groups.name} {plain(groups[g])!r} has {sums[g]:,.10g} against {sizes[g]:,.10g}"
        + (f" (a share of {sums[g] / sizes[g]:.4g})" if total is not None and sizes[g] else "")
        for g in bad[:8]
    ]
    target = "the rows' total" if total is None else f"the total in {total!r}"
    scaling = f"rescale={argument!r}" if total is not None else "rescale='rows' or 'columns'"
    raise InputError(
        f"The {argument} do not add up to {target} in {counted(len(bad), 'group')}:"
        f" {'; '.join(cases)}{'; and more' if len(bad) > 8 else ''}. Correct the counts, name every"
        " category, or set abstention to count the shortfall as a category of its own. If the"
        f" head counts come from different sources, {scaling} scales that side to the other total."
    )


def _report_rounding(sums: Counts, sizes: Counts, argument: str, notes: Notes) -> None:
    if rounded := int((np.abs(sums - sizes) > 1e-6 * sizes).sum()):
        notes.append(
            f"The {argument} of {counted(rounded, 'group')} missed the total by no more than"
            " rounding, and were scaled to it."
        )


def _report_rescaling(
    sums: Counts, sizes: Counts, groups: pd.Index, argument: str, notes: Notes
) -> None:
    if (is_bare := (sums == 0) & (sizes > 0)).any():
        raise InputError(
            f"The {argument} are all zero in {groups.name} {listing(groups[is_bare])}, so they"
            " cannot be scaled to the members there. Correct the counts, or remove such groups."
        )
    changed = np.flatnonzero(np.abs(sums - sizes) > 1e-6 * sizes)
    if not len(changed):
        return
    ratios = np.minimum(sums, sizes)[changed] / np.maximum(sums, sizes)[changed]
    cases = [
        f"{groups.name} {plain(groups[g])!r} from {sums[g]:,.6g} to {sizes[g]:,.6g}"
        f" ({sizes[g] / sums[g] - 1:+,.1%})"
        for g in changed[np.argsort(ratios, kind="stable")[:5]]
    ]
    notes.append(
        f"The {argument} of {counted(len(changed), 'group')} were rescaled to the other total."
        f" The largest changes: {'; '.join(cases)}."
    )
