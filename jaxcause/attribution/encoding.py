"""From the user's columns to the core's arrays: numbers as they are, and categories as codes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.attribution.causes import CausalModel
from jaxcause.attribution.samples import Samples
from jaxcause.core.attribution import Sample
from jaxcause.core.attribution.layout import padded_size
from jaxcause.core.padding import pad_rows
from jaxcause.errors import InputError
from jaxcause.tables.columns import is_numeric, label_codes, numeric_values, refuse_rows

MAX_COLUMNS = 2000
MAX_ENTRIES = 2**29
_FEW_VALUES = 100


@dataclass(frozen=True)
class Variable:
    """One column of the user's. `codes` and `labels` are given if it has few different values."""

    name: Any
    values: NDArray[np.float64] | None
    codes: NDArray[np.intp] | None = None
    labels: tuple[Any, ...] = ()

    @property
    def levels(self) -> int:
        """As the core's settings count them."""
        return len(self.labels) if self.values is None or len(self.labels) == 2 else 0


@dataclass(frozen=True)
class Table:
    """The complete rows of both samples. Arrays have one entry a row."""

    model: CausalModel
    labels: tuple[str, str]
    variables: list[Variable]
    outcome: NDArray[np.float64]
    is_new: NDArray[np.bool_]
    weights: NDArray[np.float64]

    def sides(self, values: NDArray, folds: int) -> tuple[NDArray, NDArray]:
        """The old sample's rows and the new one's, padded with zeros."""
        sides = (values.compress(side, axis=0) for side in (~self.is_new, self.is_new))
        old, new = (pad_rows(side, padded_size(len(side), folds)) for side in sides)
        return old, new

    def samples(self, outcome: NDArray, folds: int) -> tuple[Sample, Sample]:
        columns: list[Any] = [each.codes if each.levels else each.values for each in self.variables]
        arrays = np.stack(columns, axis=1, dtype=np.float64), outcome, self.weights
        old, new = zip(*(self.sides(array, folds) for array in arrays), strict=True)
        return Sample(*old), Sample(*new)


def read_table(samples: Samples, model: CausalModel) -> Table:
    columns, is_new, weights, labels = samples
    outcome = numeric_values(columns[model.outcome]).copy()
    if np.abs(outcome).max() > 1e70:
        raise InputError(f"Column {model.outcome!r} is too large to square twice. Change its unit.")
    used = (columns[name] for name in model.columns)
    variables = [(_numeric if is_numeric(column) else _categorical)(column) for column in used]
    width = sum(each.levels if each.levels > 2 else 1 for each in variables)
    if width > MAX_COLUMNS or width * len(outcome) > MAX_ENTRIES:
        widest = max(variables, key=lambda variable: variable.levels)
        raise InputError(
            f"The causes expand to {width:,} columns of {len(outcome):,} rows; the limits are"
            f" {MAX_COLUMNS:,} columns and {MAX_ENTRIES:,} entries. Use fewer columns, or merge"
            f" labels ({widest.name!r} has the most)."
        )
    return Table(model, labels, variables, outcome, is_new, weights)


def _numeric(column: pd.Series) -> Variable:
    values = numeric_values(column)
    for some in values[: 2 * _FEW_VALUES], values:  # The first rows usually settle it.
        if len(distinct := np.unique(some)) > _FEW_VALUES:
            return Variable(column.name, values)
    labels = tuple(distinct.astype(bool if column.dtype.kind == "b" else float).tolist())
    return Variable(column.name, values, np.searchsorted(distinct, values), labels)


def _categorical(column: pd.Series) -> Variable:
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
    return Variable(column.name, None, codes, tuple(labels))
