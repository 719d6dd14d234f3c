"""Rows that add up other rows, and would count their members twice."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.errors import Notes
from jaxcause.options import listing
from jaxcause.tables.columns import is_numeric, label_codes
from jaxcause.tables.reading.totals import Totals

Positions = NDArray[np.intp]


def without_totals(
    frame: pd.DataFrame, names: list[Any], by: Any, group: Any, notes: Notes
) -> pd.DataFrame:
    """Leave out the totals of the whole table, of runs of its rows, and of each district."""
    values = np.zeros((len(names), len(frame)))
    for row, name in zip(values, names, strict=True):
        if is_numeric(frame[name]):  # Other columns are refused later.
            row[:] = frame[name].to_numpy(float, na_value=0)
    values[~(np.abs(values) < 1e100)] = 0
    districts = None if by is None else label_codes(frame[by], most=None)[0]

    def tally(rows: Positions) -> Totals:
        totals = Totals()
        totals.add(rows, dict(enumerate(values[:, rows])))
        return totals

    def words(rows: list[int]) -> dict[int, str]:
        """Each row's labels that no other row has."""
        texts = [column for _, column in frame.items() if not is_numeric(column)]
        labels = [np.array(list(map(str, each))) for each in (frame.index, *texts)]
        return {
            row: " ".join(each[row] for each in labels if np.sum(each == each[row]) == 1)
            for row in rows
        }

    def named(rows: Any) -> str:
        labels = frame.index if group is None else pd.Index(frame[group])
        return listing([row if pd.isna(labels[row]) is True else labels[row] for row in rows])

    kept = np.arange(len(frame))
    if len(kept) < 3:
        return frame
    if districts is not None:
        for rows in _lopsided(values, districts):
            kept = np.setdiff1d(kept, tally(rows).grand_totals(words))
    while subtotals := (whole := tally(kept)).subtotals():
        kept = np.setdiff1d(kept, subtotals)
    if grand := whole.grand_totals(words):
        kept = np.setdiff1d(kept, grand)
    elif near := list(whole.near_totals()):
        notes.warn(
            f"Group {named(near)} is nearly the sum of all the others, but was kept. If it is a"
            " row of totals, remove it."
        )
    if len(kept) == len(frame):
        return frame
    left_out = np.setdiff1d(np.arange(len(frame)), kept)
    what = "a row" if len(left_out) == 1 else "rows"
    notes.warn(
        f"Left out {named(left_out)} as {what} of totals. To keep every row, set keep_totals."
    )
    return frame.iloc[kept]


def _lopsided(values: NDArray[np.float64], districts: Positions) -> Iterator[Positions]:
    """The rows of each district in which one is large enough to be the total."""
    sizes = pd.Series(values.sum(axis=0)).groupby(districts)
    is_lopsided = (sizes.max() > 0.3 * sizes.sum()) & (sizes.size() > 2)
    return (sizes.indices[district] for district in is_lopsided.index[is_lopsided])
