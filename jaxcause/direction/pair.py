"""Two checked columns."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.core.direction.rows import FEWEST_ROWS, LEAST_NOISE
from jaxcause.errors import AssumptionWarning, InputError, Notes
from jaxcause.options import counted, plain
from jaxcause.tables.columns import numeric_values, require_columns
from jaxcause.tables.missing import complete_columns

_FEW_VALUES = 10


def read_pair(
    frame: pd.DataFrame, x1: Hashable, x2: Hashable, missing: str, notes: Notes
) -> tuple[tuple[Any, Any], NDArray[np.float64]]:
    """The columns' names, and their complete rows."""
    require_columns(frame, [x1, x2])
    names = (plain(x1), plain(x2))
    if x1 == x2:
        raise InputError(f"Both columns are {names[0]!r}. Name two different columns.")
    used = complete_columns(frame, names, missing, notes)
    columns = np.column_stack([numeric_values(used[name]) for name in names])
    if len(columns) < FEWEST_ROWS:
        raise InputError(
            f"Columns {names[0]!r} and {names[1]!r} have {counted(len(columns), 'complete row')}."
            f" At least {FEWEST_ROWS} are needed, and about 100 for a useful answer."
        )
    for name, column in zip(names, columns.T, strict=True):
        _check_spread(name, column)
        _warn_if_discrete(name, column, notes)

    if 1 - np.min(np.corrcoef(columns.T) ** 2) < LEAST_NOISE:
        first, second = sorted(map(repr, names))
        raise InputError(
            f"Columns {first} and {second} lie on an exact line, which reads the same in both"
            " directions. A direction needs noise: leave one of them out."
        )
    return names, columns


def _check_spread(name: Any, column: NDArray[np.float64]) -> None:
    size = np.abs(column).max()
    if np.ptp(column / (size or 1)) <= 1e-15:
        raise InputError(
            f"Column {name!r} is constant, so it has no direction. Choose another column."
        )
    if not 1e-100 < size < 1e100:
        raise InputError(
            f"Column {name!r} has values of size {size:.0e}, whose squares cannot be computed."
            " Change its units."
        )


def _warn_if_discrete(name: Any, column: NDArray[np.float64], notes: Notes) -> None:
    values, counts = np.unique(column, return_counts=True)
    if len(values) <= min(_FEW_VALUES, len(column) / 2):
        finding = f"has only {len(values)} different values"
    elif counts.max() >= max(len(column) / 4, _FEW_VALUES):
        finding = f"equals {values[counts.argmax()]:g} in {counts.max() / len(column):.0%} of rows"
    else:
        return
    notes.warn(
        f"Column {name!r} {finding}. The models are for continuous data, and a coarse column tends"
        " to look like the cause.",
        AssumptionWarning,
    )
