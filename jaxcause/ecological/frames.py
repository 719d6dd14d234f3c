"""The districts' arrays as labelled tables."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxcause.ecological.district import bounds
from jaxcause.ecological.margins import Counts, Margins


def bounds_frame(margins: Mapping[Any, Margins], by: Any, per_group: bool) -> pd.DataFrame:
    tables = {name: bounds(each, per_group) for name, each in margins.items()}
    return long_frame(tables, ["lower", "upper"], margins, by)


def wide_frame(
    tables: Mapping[Any, Counts], margins: Mapping[Any, Margins], by: Any
) -> pd.DataFrame:
    """Arrays of shape ([group,] row, column) as one frame with the categories as its columns."""
    names = pd.Index(next(iter(margins.values())).column_names, name="column", tupleize_cols=False)
    return _labelled(tables, names, margins, by, has_column_axis=False)


def long_frame(
    tables: Mapping[Any, Counts], fields: list[str], margins: Mapping[Any, Margins], by: Any
) -> pd.DataFrame:
    """Arrays of shape (field, [group,] row, column) as one frame with a row per cell."""
    tables = {name: np.moveaxis(table, 0, -1) for name, table in tables.items()}
    return _labelled(tables, pd.Index(fields), margins, by, has_column_axis=True)


def _labelled(
    tables: Mapping[Any, Counts],
    columns: pd.Index,
    margins: Mapping[Any, Margins],
    by: Any,
    has_column_axis: bool,
) -> pd.DataFrame:
    """All axes but the last become the index. With `by`, a district's absent categories go."""
    frames = []
    for name, table in tables.items():
        each = margins[name]
        axes = [("row", each.row_names, each.rows.any(axis=0))]
        if has_column_axis:
            axes.append(("column", each.column_names, each.columns.any(axis=0)))
        if table.ndim - 1 > len(axes):
            axes.insert(0, (each.groups.name, list(each.groups), np.full(len(each.groups), True)))
        titles, labels, kept = map(list, zip(*axes, strict=True))
        if by is not None:
            table = table[np.ix_(*kept)]
            labels = [list(compress(*pair)) for pair in zip(labels, kept, strict=True)]
            titles, labels = [by, *titles], [[name], *labels]
        frames.append(
            pd.DataFrame(table.reshape(-1, len(columns)), _product(labels, titles), columns)
        )
    return pd.concat(frames)


def _product(labels: list[list[Any]], titles: list[Any]) -> pd.Index:
    """Levels stay in the caller's order, which spares look-ups pandas's warning about sorting."""
    indexes = [pd.Index(each, tupleize_cols=False) for each in labels]
    if len(indexes) == 1:
        return indexes[0].rename(titles[0])
    codes, levels = zip(*(index.factorize(use_na_sentinel=False) for index in indexes), strict=True)
    grid = [axis.ravel() for axis in np.meshgrid(*codes, indexing="ij")]
    return pd.MultiIndex(levels, grid, names=titles)
