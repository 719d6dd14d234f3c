"""`read_table` beside `pandas.read_csv`."""

import io
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxcause as jc
from bench.comparison import Peer, Work
from bench.floors import Floor


def saved_table(rows: int) -> bytes:
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "user": np.arange(rows),
            "arm": random.choice(["control", "a", "b"], rows),
            "region": random.choice(["north", "east", "south", "west"], rows),
            "age": random.integers(18, 80, rows),
            "before": random.gamma(2, 50, rows).round(2),
            "y": random.normal(size=rows).round(6),
        }
    )
    return table.to_csv(index=False).encode()


def read(reader: Any, content: bytes) -> pd.DataFrame:
    return reader(io.BytesIO(content))


def same_table(_: bytes, mine: pd.DataFrame, theirs: pd.DataFrame) -> None:
    pd.testing.assert_frame_equal(mine, theirs)


def works() -> list[Work]:
    peer = Peer("pandas", lambda content: partial(read, pd.read_csv, content), same_table)
    return [
        Work(
            "Reading a CSV file, 300,000 rows",
            300_000,
            saved_table,
            partial(read, jc.read_table),
            lambda content: Floor("line count", partial(content.count, b"\n")),
            [peer],
        )
    ]
