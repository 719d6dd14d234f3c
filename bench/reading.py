"""`read_table` against `pandas.read_csv` on a million rows: python -m bench.reading"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcause as jc
from bench.harness import report, timed

ROWS = 1_000_000


def main() -> None:
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "user": np.arange(ROWS),
            "arm": random.choice(["control", "a", "b"], ROWS),
            "region": random.choice(["north", "east", "south", "west"], ROWS),
            "age": random.integers(18, 80, ROWS),
            "before": random.gamma(2, 50, ROWS).round(2),
            "y": random.normal(size=ROWS).round(6),
        }
    )
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, marks in {"clean": {}, "decimal commas": {"sep": ";", "decimal": ","}}.items():
            table.to_csv(path, index=False, **marks)
            ours = timed(partial(jc.read_table, path), 2)
            theirs = timed(partial(pd.read_csv, path, **marks), 2)
            pd.testing.assert_frame_equal(ours.result, theirs.result)
            size = path.stat().st_size / 1e6
            rows.append(
                {"file": name, "MB": size, "jaxcause s": ours.warm, "pandas s": theirs.warm}
            )
    report(f"Reading {ROWS:,} rows of 6 columns", rows)


if __name__ == "__main__":
    main()
