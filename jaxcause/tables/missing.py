"""Leaving out the rows that have a blank, and saying so."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.errors import InputError, MissingValuesWarning, Notes
from jaxcause.options import check_choice, counted
from jaxcause.tables.columns import require_columns

Columns = dict[Any, pd.Series]


def check_missing(missing: Any) -> str:
    return check_choice("missing", missing, ("drop", "raise"))


def complete_columns(
    frame: pd.DataFrame, names: Iterable[Any], missing: str, notes: Notes, what: str = "the data"
) -> Columns:
    """The named columns, less the rows where one is blank (`missing="drop"`, with a warning)."""
    columns, is_complete = _screened(frame, names, missing, notes, what)
    return columns if is_complete.all() else chosen_rows(columns, is_complete)


def complete_rows(
    frame: pd.DataFrame, names: Iterable[Any], missing: str, notes: Notes, what: str = "the data"
) -> pd.DataFrame:
    """`complete_columns` as a table, which costs pandas a little more."""
    columns, is_complete = _screened(frame, names, missing, notes, what)
    return frame[list(columns)] if is_complete.all() else frame[list(columns)][is_complete]


def chosen_rows(columns: Columns, is_chosen: NDArray[np.bool_]) -> Columns:
    return {name: column[is_chosen] for name, column in columns.items()}


def report_blanks(
    blanks: Mapping[Any, int],
    dropped: int,
    rows: int,
    missing: str,
    notes: Notes,
    what: str = "the data",
) -> None:
    """Warn of the dropped rows, or refuse them. `blanks` counts each column's."""
    if rows == 0:
        raise InputError(f"There are no rows in {what}.")
    if dropped:
        where = ", ".join(f"{count:,} in {name!r}" for name, count in blanks.items() if count)
        found = f"{dropped:,} of {counted(rows, 'row')} in {what}"
        if missing == "raise" or dropped == rows:
            raise InputError(f"Values are missing from {found} ({where}). Fill or remove them.")
        notes.warn(f"Dropped {found} for missing values ({where}).", MissingValuesWarning)


def _screened(
    frame: pd.DataFrame, names: Iterable[Any], missing: str, notes: Notes, what: str
) -> tuple[Columns, NDArray[np.bool_]]:
    check_missing(missing)
    names = list(names)
    require_columns(frame, names, what)
    columns, blanks = {name: frame[name] for name in names}, {}
    is_dropped = np.zeros(len(frame), bool)
    for name, column in columns.items():
        is_blank = np.asarray(pd.isna(column.values))
        blanks[name] = int(np.count_nonzero(is_blank))
        is_dropped |= is_blank
    report_blanks(blanks, int(np.count_nonzero(is_dropped)), len(frame), missing, notes, what)
    return columns, ~is_dropped
