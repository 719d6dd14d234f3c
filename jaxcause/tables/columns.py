"""From any table to checked columns, with messages in the user's own names."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.errors import InputError
from jaxcause.options import counted, listing, plain, several, suggestion
from jaxcause.tables.arrow import arrow_frame, without_dictionaries

MAX_LEVELS = 1000


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A pandas, polars or pyarrow table, or a dict of columns, as pandas. Do not modify it."""
    if isinstance(data, pd.DataFrame):
        return without_dictionaries(data)
    if hasattr(data, "get_columns"):
        try:
            data = data.to_arrow()
        except ModuleNotFoundError:  # polars converts through pyarrow, which is an extra.
            data = {column.name: _polars_values(column) for column in data.get_columns()}
    if hasattr(getattr(data, "schema", None), "pandas_metadata"):
        return arrow_frame(data)
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping):
        try:
            return without_dictionaries(pd.DataFrame(data))
        except ValueError as error:
            raise InputError(f"{what} cannot be made into a table: {error}.") from None
    hint = " Read a file with jaxcause.read_table." if isinstance(data, str) else ""
    raise InputError(
        f"{what} must be a pandas, polars or pyarrow table, not {type(data).__name__}.{hint}"
    )


def _polars_values(column: Any) -> Any:
    values = column.to_list()
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(values, column.dtype.categories.to_list(), ordered=True)
    return pd.array(values) if column.dtype.is_integer() and column.null_count() else values


def as_names(value: Any, argument: str) -> list[Any]:
    """One column name or several as a list, without repeats; `None` is an empty list."""
    if value is None:
        return []
    names = several(value)
    for position, name in enumerate(names):
        if not isinstance(name, Hashable):
            raise InputError(f"{argument} must be column names, not {type(name).__name__}.")
        if name in names[:position]:
            raise InputError(f"{argument} names {name!r} twice. Give it once.")
    return names


def require_columns(frame: pd.DataFrame, names: Iterable[Any], what: str = "the data") -> None:
    """Each name must be exactly one column."""
    for name in names:
        if not isinstance(name, Hashable):
            raise InputError(f"A column is given by its name, not as a {type(name).__name__}.")
        if name not in frame.columns:
            raise InputError(
                f"There is no column {name!r} in {what}.{suggestion(name, frame.columns)}"
                f" The columns are {listing(frame.columns, 20)}."
            )
        if not isinstance(frame.columns.get_loc(name), int):
            raise InputError(f"Several columns of {what} are called {name!r}. Rename all but one.")


def is_numeric(column: pd.Series) -> bool:
    """Whether the column holds numbers or booleans, under whichever dtype."""
    if column.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
        return pd.api.types.infer_dtype(column) in kinds
    return column.dtype.kind in "biuf"


def numeric_values(column: pd.Series) -> NDArray[np.float64]:
    """A column of finite numbers or booleans as float64. It may be a view: do not modify it."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if not is_numeric(column):
        words = pd.to_numeric(column.astype(str), errors="coerce").isna().to_numpy()
        refuse_rows(column, words, "must hold numbers", "Correct it, or choose another column.")
        raise InputError(f"Column {column.name!r} holds numbers as text. Convert it to numbers.")
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        values = np.asarray(column.values, np.float64)  # Without a search for blanks.
    else:
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    refuse_rows(column, ~np.isfinite(values), "must be finite", "Correct or remove such rows.")
    return values


def nonnegative_values(column: pd.Series) -> NDArray[np.float64]:
    values = numeric_values(column)
    refuse_rows(column, values < 0, "must not be negative", "Correct or remove such rows.")
    return values


def weight_values(column: pd.Series) -> NDArray[np.float64]:
    """Weights or counts: finite, never negative, and not all zero."""
    values = nonnegative_values(column)
    if not values.any():
        raise InputError(f"Column {column.name!r} is zero in every row, so no row counts.")
    return values


def label_codes(
    column: pd.Series, most: int | None = MAX_LEVELS
) -> tuple[NDArray[np.intp], list[Any]]:
    """Each row's position among the labels that occur, in sorted (or a categorical's) order."""
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError as error:
        raise InputError(f"Column {column.name!r} cannot be used as labels: {error}.") from None
    if most is not None and len(labels) > most:
        raise InputError(
            f"Column {column.name!r} has {len(labels):,} different labels, and the limit is"
            f" {most:,}. If it is an identifier, leave it out; otherwise merge its labels."
        )
    return codes, [plain(label) for label in labels]


def refuse_rows(column: pd.Series, is_bad: NDArray[np.bool_], rule: str, way_out: str) -> None:
    """Raise an error that shows the first bad row, if there is one."""
    if is_bad.any():
        first = int(is_bad.argmax())
        others = f" (and {counted(int(is_bad.sum()) - 1, 'other')})" if is_bad.sum() > 1 else ""
        raise InputError(
            f"Column {column.name!r} {rule}, but {column.index.name or 'row'}"
            f" {plain(column.index[first])!r} has {plain(column.iloc[first])!r}{others}. {way_out}"
        )
