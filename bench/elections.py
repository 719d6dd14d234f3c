"""The real tables for the ecological benchmarks: margins, and the cells that they hide."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bench.harness import shared_file

ROWS = [f"row_{number}" for number in range(1, 9)]
COLUMNS = [f"col_{number}" for number in range(1, 9)]
SOURCES = {"elections": "ei.Datasets", "senc": "eiPack", "census1910": "eco"}


class Tables(NamedTuple):
    """`truth` has the counts by (id, row, column); `margins` has a row per group."""

    margins: pd.DataFrame
    truth: pd.Series
    rows: list[str]
    columns: list[str]


def load(name: str) -> Tables | None:
    path = shared_file(f"data/ecological/{name}_margins.csv", f"github.com/cran/{SOURCES[name]}")
    if path is None:
        return None
    margins, truth = pd.read_csv(path), pd.read_csv(path.with_name(f"{name}_truth.csv"))
    if name == "elections":
        truth = truth.assign(
            row="row_" + truth["row"].astype(str), col="col_" + truth["col"].astype(str)
        )
        rows, columns = ROWS, COLUMNS
    else:
        margins, truth = margins.assign(id=name), truth.assign(id=name)
        rows, columns = list(truth["row"].unique()), list(truth["col"].unique())
    counts = truth.set_index(["id", "row", "col"])["count"].rename_axis(["id", "row", "column"])
    return Tables(margins, counts, rows, columns)


def misplaced(counts: pd.DataFrame, truth: pd.Series) -> pd.Series:
    """The percentage of each district's members that an estimate puts in the wrong cell."""
    gaps = counts.stack().sub(truth, fill_value=0).abs()
    errors = 50 * gaps.groupby("id").sum() / truth.groupby("id").sum()
    return errors[counts.index.unique("id")]


def arrays(tables: Tables, district: str) -> tuple[np.ndarray, np.ndarray]:
    """One district's row and column counts, without the categories that it lacks."""
    groups = tables.margins[tables.margins["id"] == district]
    rows, columns = (groups[side].dropna(axis=1) for side in (tables.rows, tables.columns))
    return rows.to_numpy(float), columns.to_numpy(float)
