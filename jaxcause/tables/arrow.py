"""Arrow's columns as pandas holds them, with no value changed and no order made up."""

from typing import Any

import pandas as pd

_EXACT_IN_A_FLOAT = 2**53


def arrow_frame(table: Any) -> pd.DataFrame:
    """A pyarrow table or batch."""
    # pyarrow cannot read its own note of a pandas column that was an Arrow dictionary.
    frame = table.to_pandas(ignore_metadata="'dictionary<" in str(table.schema.pandas_metadata))
    declared = declared_categoricals(table.schema)
    for name, column in zip(table.schema.names, table.columns, strict=True):
        is_delicate = hasattr(column.type, "ordered") or _would_round(column)
        if is_delicate and name not in declared and list(frame.columns).count(name) == 1:
            frame[name] = arrow_series(column).array
    return frame


def declared_categoricals(schema: Any) -> set[str]:
    """The columns that were pandas categoricals, and so list their labels as the user did."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    return {
        each.get("field_name")
        for each in columns
        if each["pandas_type"] == "categorical" and "dictionary" not in each["numpy_type"]
    }


def arrow_series(column: Any) -> pd.Series:
    """A pyarrow array. An unordered dictionary lists labels as they came, so they are sorted."""
    if _would_round(column):
        whole = pd.UInt64Dtype() if column.type == "uint64" else pd.Int64Dtype()
        return column.to_pandas(types_mapper=lambda _: whole)
    values = column.to_pandas(date_as_object=False)
    if isinstance(values.dtype, pd.CategoricalDtype) and not values.dtype.ordered:
        return values.cat.reorder_categories(values.cat.categories.sort_values())
    return values


def without_dictionaries(frame: pd.DataFrame) -> pd.DataFrame:
    """A pandas table with its Arrow dictionaries as categoricals."""
    for place, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered"):
            labels = arrow_series(frame.iloc[:, place].array.__arrow_array__())
            frame = frame.copy(deep=False)
            frame.isetitem(place, labels.array)
    return frame


def _would_round(column: Any) -> bool:
    """pandas makes floats of whole numbers with a gap, which merges long identifiers."""
    if str(column.type) not in ("int64", "uint64") or not 0 < column.null_count < len(column):
        return False
    values = column.drop_null().to_numpy()
    return bool(max(int(values.max()), -int(values.min())) > _EXACT_IN_A_FLOAT)
