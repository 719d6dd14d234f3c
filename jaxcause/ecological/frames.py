"""The districts' arrays as labelled tables."""

from collections.abc import Callable, Mapping
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.ecological.district import bounds
from jaxcause.ecological.margins import Counts, Margins

# A title, labels, and which of them occur.
Axis = tuple[Any, list[Any], NDArray[np.bool_]]


def bounds_frame(margins: Mapping[Any, Margins], by: Any, per_group: bool) -> pd.DataFrame:
    tables = {name: bounds(each, per_group) for name, each in margins.items()}
    return long_frame(tables, ["lower", "upper"], margins, by)


def wide_frame(
    tables: Mapping[Any, Counts], margins: Mapping[Any, Margins], by: Any
) -> pd.DataFrame:
    """Arrays of shape ([group,] row, column) as one frame with the categories as its columns."""
    names = pd.Index(next(iter(margins.values())).column_names, name="column", tupleize_cols=False)
    return labelled_frame(
        tables, names, margins, by, lambda each, count: [_group_axis(each), row_axis(each)][-count:]
    )


def long_frame(
    tables: Mapping[Any, Counts], fields: list[str], margins: Mapping[Any, Margins], by: Any
) -> pd.DataFrame:
    """Arrays of shape (field, [group,] row, column) as one frame with a row per cell."""

    def axes(each: Margins, count: int) -> list[Axis]:
        return [_group_axis(each), row_axis(each), column_axis(each)][-count:]

    last = {name: np.moveaxis(table, 0, -1) for name, table in tables.items()}
    return labelled_frame(last, pd.Index(fields), margins, by, axes)


def labelled_frame(
    tables: Mapping[Any, Counts],
    columns: pd.Index,
    margins: Mapping[Any, Margins],
    by: Any,
    axes: Callable[[Margins, int], list[Axis]],
) -> pd.DataFrame:
    """All axes but the last become the index. With `by`, a district's absent categories go."""
    frames = []
    for name, table in tables.items():
        titles, labels, kept = map(list, zip(*axes(margins[name], table.ndim - 1), strict=True))
        if by is not None:
            table = table[np.ix_(*kept)]
            labels = [list(compress(*pair)) for pair in zip(labels, kept, strict=True)]
            titles, labels = [by, *titles], [[name], *labels]
        frames.append(
            pd.DataFrame(table.reshape(-1, len(columns)), _product(labels, titles), columns)
        )
    return pd.concat(frames)


def row_axis(margins: Margins) -> Axis:
    return "row", margins.row_names, margins.rows.sum(axis=0) > 0


def column_axis(margins: Margins, chosen: list[int] | None = None) -> Axis:
    places = list(range(len(margins.column_names))) if chosen is None else chosen
    return (
        "column",
        [margins.column_names[y] for y in places],
        margins.columns[:, places].sum(axis=0) > 0,
    )


def _group_axis(margins: Margins) -> Axis:
    return margins.groups.name, list(margins.groups), np.full(len(margins.groups), True)


def _product(labels: list[list[Any]], titles: list[Any]) -> pd.Index:
    """Levels stay in the caller's order, which spares look-ups pandas's warning about sorting."""
    indexes = [pd.Index(each, tupleize_cols=False) for each in labels]
    if len(indexes) == 1:
        return indexes[0].rename(titles[0])
    codes, levels = zip(*(index.factorize(use_na_sentinel=False) for index in indexes), strict=True)
    grid = [axis.ravel() for axis in np.meshgrid(*codes, indexing="ij")]
    return pd.MultiIndex(levels, grid, names=titles)
