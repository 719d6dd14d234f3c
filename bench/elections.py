"""The real tables for the ecological benchmarks: margins, and the cells that they hide."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bench.harness import shared_file

ROWS = [f"row_{number}" for number in range(1, 9)]
COLUMNS = [f"col_{number}" for number in range(1, 9)]
SOURCES = {"elections": "ei.Datasets", "senc": "eiPack", "census1910": "eco"}
# Tables that have their true cells in every group.
BY_UNIT = {
    "ga2014_race_turnout": "github.com/EricFan24/GeorgiaElections",
    "ga2014_sex_turnout": "github.com/EricFan24/GeorgiaElections",
    "minneapolis2013_first_second": "github.com/webster/minneapolis-raw-ballot-data-2013",
    "reg_south": "github.com/cran/eco",
}
SIX = (*BY_UNIT, "senc", "census1910")


class Tables(NamedTuple):
    """`truth` has the counts by (id, row, column); `margins` has a row per group."""

    margins: pd.DataFrame
    truth: pd.Series
    rows: list[str]
    columns: list[str]


def load(name: str) -> Tables | None:
    if name in BY_UNIT:
        return _load_by_unit(name)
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


def _load_by_unit(name: str) -> Tables | None:
    path = shared_file(f"data/ecological/by_unit/{name}.csv", BY_UNIT[name])
    if path is None:
        return None
    margins = pd.read_csv(path)
    rows, columns = (list(margins.filter(regex=f"^{side}:")) for side in "go")
    cells = pd.MultiIndex.from_product([[name], rows, columns], names=["id", "row", "column"])
    counts = [margins[f"t:{row[2:]}|{column[2:]}"].sum() for _, row, column in cells]
    return Tables(margins.assign(id=name), pd.Series(counts, cells), rows, columns)


def judge(found: pd.DataFrame, truth: pd.Series) -> pd.DataFrame:
    """Each district's means over the cells of `to_frame()`, whose intervals are at 95%.

    The interval score is the width, plus 40 times any miss.
    """
    counts = truth.reindex(found.index, fill_value=0)
    true = counts / counts.groupby(["id", "row"]).transform("sum")
    miss = np.maximum(found["ci_low"] - true, true - found["ci_high"]).clip(lower=0)
    width = found["ci_high"] - found["ci_low"]
    cells = {
        "misplaced (%)": 50 * (found["count"] - counts).abs(),
        "covered (%)": 100.0 * (miss < 1e-12),
        "width / bounds": width,
        "score": width + 40 * miss,
    }
    means = pd.DataFrame(cells).groupby("id", sort=False).mean()
    means["misplaced (%)"] /= counts.groupby("id").mean()
    means["width / bounds"] /= (found["upper"] - found["lower"]).groupby("id").mean()
    return means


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
