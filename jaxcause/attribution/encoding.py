"""From causes' columns to numbers: scaled values and indicators."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.core.attribution.basis import Column
from jaxcause.errors import InputError
from jaxcause.tables.columns import is_numeric, label_codes, numeric_values, refuse_rows
from jaxcause.tables.missing import Columns

MAX_COLUMNS = 2000
MAX_ENTRIES = 2**29

# Knots that are evenly spaced for a normal variable, and follow the skew of any other.
_KNOT_SCORES = np.linspace(-2.7, 2.7, 7)
_KNOT_LEVELS = np.array([NormalDist().cdf(score) for score in _KNOT_SCORES])
_FEW_VALUES = 100


@dataclass(frozen=True)
class Variable:
    """One column of the user's. `codes` and `labels` are given if it has few different values."""

    name: Any
    block: int
    values: NDArray[np.float64] | None
    codes: NDArray[np.intp] | None = None
    labels: tuple[Any, ...] = ()
    knots: NDArray[np.float64] | None = None

    @property
    def is_categorical(self) -> bool:
        return self.values is None or len(self.labels) == 2

    @property
    def width(self) -> int:
        """Every level gets an indicator, so that no result depends on which one sorts first."""
        return len(self.labels) if self.values is None and len(self.labels) > 2 else 1


def read_variables(columns: Columns, blocks: list[tuple[Any, list[Any]]]) -> list[Variable]:
    variables = [
        (_numeric if is_numeric(columns[name]) else _categorical)(columns[name], block)
        for block, (_, names) in enumerate(blocks)
        for name in names
    ]
    width, rows = sum(variable.width for variable in variables), len(columns[variables[0].name])
    if width > MAX_COLUMNS or width * rows > MAX_ENTRIES:
        widest = max(variables, key=lambda variable: variable.width)
        raise InputError(
            f"The causes expand to {width:,} columns of {rows:,} rows; the limits are"
            f" {MAX_COLUMNS:,} columns and {MAX_ENTRIES:,} entries. Use fewer columns, or merge"
            f" labels ({widest.name!r} has the most)."
        )
    return variables


def _numeric(column: pd.Series, block: int) -> Variable:
    values = numeric_values(column)
    ordered = np.sort(values)
    below, fraction = np.divmod(_KNOT_LEVELS * (len(values) - 1), 1)
    low, high = ordered[below.astype(int)], ordered[below.astype(int) + 1]
    knots, is_rise = low + fraction * (high - low), ordered[1:] > ordered[:-1]
    if np.count_nonzero(is_rise) >= _FEW_VALUES:
        return Variable(column.name, block, values, knots=knots)
    distinct = ordered[np.append(True, is_rise)]
    labels = tuple(distinct.astype(bool if column.dtype.kind == "b" else float).tolist())
    return Variable(column.name, block, values, np.searchsorted(distinct, values), labels, knots)


def _categorical(column: pd.Series, block: int) -> Variable:
    if column.dtype.kind in "mMc":
        raise InputError(
            f"Column {column.name!r} is {column.dtype}. Convert it to numbers or to labels."
        )
    codes, labels = label_codes(column)
    if len(labels) > 20 and not isinstance(column.dtype, pd.CategoricalDtype):
        is_word = pd.to_numeric(pd.Series(labels, dtype=str), errors="coerce").isna().to_numpy()
        if is_word.mean() < 0.1:
            way_out = "Correct it, or make the column a pandas categorical."
            refuse_rows(column, is_word[codes], "looks numeric", way_out)
    if len(labels) > max(20, len(column) / 2):
        raise InputError(
            f"Column {column.name!r} has {len(labels):,} different labels in {len(column):,} rows."
            " If it is an identifier, leave it out; if it holds numbers, convert it."
        )
    return Variable(column.name, block, None, codes, tuple(labels))


def encode(variables: list[Variable]) -> tuple[NDArray[np.float64], list[Column]]:
    """The matrix of columns, each of about unit size, and what each column is."""
    parts, described = [], []
    for number, variable in enumerate(variables):
        if variable.is_categorical:
            assert variable.codes is not None
            codes = variable.codes[:, None]
            parts.append(codes == np.arange(variable.width) if variable.width > 1 else codes - 0.5)
            described += [Column(variable.block, number, is_binary=True)] * variable.width
            continue
        values, knots = variable.values, variable.knots
        assert values is not None and knots is not None
        # Quantiles set the scale, so that one wild value cannot flatten all the others.
        centre = knots[len(knots) // 2]
        scale = (knots[-1] - knots[0]) / (2 * _KNOT_SCORES[-1]) or np.ptp(values) or 1.0
        parts.append(((values - centre) / scale)[:, None])
        has_spline = variable.codes is None or len(variable.labels) > 3
        knots = (knots - centre) / scale if has_spline else None
        described.append(Column(variable.block, number, knots=knots))
    return np.concatenate(parts, axis=1, dtype=np.float64), described


def cell_codes(variables: list[Variable]) -> NDArray[np.intp] | None:
    """Equal codes for rows with equal causes, if every cause has few values."""
    if any(variable.codes is None for variable in variables):
        return None
    cells: Any = 0
    for variable in variables:
        cells = pd.factorize(cells * len(variable.labels) + variable.codes)[0]
    return cells
