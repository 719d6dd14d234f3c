"""From two tables, or one with a sample column, to the complete rows of both samples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.errors import InputError, Notes
from jaxcause.options import counted, listing, plain
from jaxcause.tables.columns import (
    as_frame,
    is_numeric,
    label_codes,
    numeric_values,
    require_columns,
    weight_values,
)
from jaxcause.tables.missing import Columns, chosen_rows, complete_columns
from jaxcause.tables.order import plain_order


class Samples(NamedTuple):
    columns: Columns
    is_new: NDArray[np.bool_]
    weights: NDArray[np.float64]
    labels: tuple[str, str]


def gather_samples(
    old: Any,
    new: Any,
    *,
    sample: Any,
    compare: Sequence[Any] | None,
    used: list[Any],
    unused: list[Any],
    weights: Any,
    missing: str,
    notes: Notes,
) -> Samples:
    """`unused` columns must exist, but a blank in them costs no row."""
    if (new is None) == (sample is None):
        raise InputError("Give either two tables, old and new, or one table and sample=COLUMN.")
    used = used + ([] if weights is None else [weights])
    if new is None:
        frame = as_frame(old)
        require_columns(frame, [sample, *unused])
        columns, is_new, labels = _one_table(frame, sample, compare, used, missing, notes)
    elif compare is not None:
        raise InputError("compare= picks two labels of sample=. With two tables, leave it out.")
    else:
        columns, is_new = _two_tables(old, new, used, unused, missing, notes)
        labels = ("old", "new")

    values = np.ones(len(is_new)) if weights is None else weight_values(columns[weights])
    if not values.all():
        notes.append(f"Left out {counted(int((values == 0).sum()), 'row')} of zero weight.")
        counts = values > 0
        columns, is_new, values = chosen_rows(columns, counts), is_new[counts], values[counts]
    for label, count in zip(labels, np.bincount(is_new, minlength=2), strict=True):
        if count < 2:
            raise InputError(
                f"The sample {label!r} has {counted(count, 'usable row')}, and needs at least 2."
            )
    return Samples(columns, is_new, values, labels)


def _two_tables(
    old: Any, new: Any, used: list[Any], unused: list[Any], missing: str, notes: Notes
) -> tuple[Columns, NDArray[np.bool_]]:
    parts = []
    for name, table in (("old", old), ("new", new)):
        frame = as_frame(table, name)
        require_columns(frame, unused, f"the {name} sample")
        parts.append(complete_columns(frame, used, missing, notes, f"the {name} sample"))
    first, second = (part[used[0]].index for part in parts)
    index = first.append(second)
    joined = {name: _joined([part[name] for part in parts], index) for name in parts[0]}
    return joined, np.repeat([False, True], [len(first), len(second)])


def _joined(both: list[pd.Series], index: pd.Index) -> pd.Series:
    """A column of the old sample and then of the new. Numbers stay numbers, and labels labels."""
    old, new = both
    if is_numeric(old) != is_numeric(new):
        raise InputError(
            f"Column {old.name!r} is {old.dtype} in the old sample and {new.dtype} in the new."
            " Make it numbers in both, or labels in both."
        )
    if old.dtype == new.dtype and not isinstance(old.dtype, np.dtype):
        return pd.concat(both)
    if old.dtype == new.dtype:
        values = np.concatenate([old.values, new.values])
    elif is_numeric(old):
        values = np.concatenate(
            [each.to_numpy() if each.dtype.kind in "iu" else numeric_values(each) for each in both]
        )
    else:
        labels = np.concatenate([each.astype(object) for each in both])
        values = pd.Categorical(labels, pd.unique(labels))
    return pd.Series(values, index, values.dtype, old.name, copy=False)


def _one_table(
    frame: pd.DataFrame,
    sample: Any,
    compare: Sequence[Any] | None,
    used: list[Any],
    missing: str,
    notes: Notes,
) -> tuple[Columns, NDArray[np.bool_], tuple[str, str]]:
    if sample in used:
        raise InputError(f"{sample!r} marks the samples, so it cannot have another role too.")
    codes, labels = label_codes(frame[sample], most=None)
    chosen = _chosen_labels(frame[sample], labels, compare, notes)
    is_other = (codes >= 0) & ~np.isin(codes, chosen)
    if is_other.any():
        notes.append(f"Left out {counted(int(is_other.sum()), 'row')} with another {sample}.")
        frame = frame[~is_other]
    columns = complete_columns(frame, [sample, *used], missing, notes)
    is_new = (columns[sample] == labels[chosen[1]]).to_numpy(dtype=bool)
    old, new = (f"{sample} = {label_text(labels[position])}" for position in chosen)
    return columns, is_new, (old, new)


def label_text(label: Any) -> str:
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def _chosen_labels(
    column: pd.Series, labels: list[Any], compare: Sequence[Any] | None, notes: Notes
) -> list[int]:
    sample, texts = column.name, [label_text(label) for label in labels]
    if compare is None:
        if len(labels) != 2:
            found = f"{counted(len(labels), 'label')} ({listing(texts)})"
            way_out = "Pick two with compare=(old, new)." if labels[2:] else "A sample is empty."
            raise InputError(f"Column {sample!r} must mark two samples, but has {found}. {way_out}")
        order = plain_order(column)
        old, new = map(label_text, order.labels)
        note = f"{old!r} was taken as the old sample, and {new!r} as the new."
        if not order.is_plain:
            note += (
                " These labels have no plain order: for the other direction pass"
                f" compare=({new!r}, {old!r}), or --compare on the command line."
            )
        notes.append(note)
        return [labels.index(label) for label in order.labels]

    def position(wanted: Any) -> int:
        for known, value in ((labels, wanted), (texts, label_text(plain(wanted)))):
            if value in known:
                return known.index(value)
        raise InputError(f"Column {sample!r} has no label {wanted!r}, only {listing(texts)}.")

    chosen = [position(wanted) for wanted in compare] if isinstance(compare, list | tuple) else []
    if len(chosen) != 2 or chosen[0] == chosen[1]:
        raise InputError(f"compare must be two different labels, old then new, not {compare!r}.")
    return chosen
