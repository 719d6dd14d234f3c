"""PyEI on the six real tables of race, sex and ranked choices. Needs `pip install pyei`.

python -m bench.ecological_pyei [TABLE ...]     (default: all six)

Its own defaults, several chains of 1,500 + 1,000 draws, would take hours on these tables.
"""

import sys
import time

import numpy as np
import pandas as pd

from bench import elections
from bench.harness import report

SAMPLING = {"chains": 1, "tune": 300, "draws": 300, "target_accept": 0.9, "random_seed": 0}


def pyei_frame(tables: elections.Tables, name: str) -> pd.DataFrame:
    """The multinomial-Dirichlet model's answer, in the columns of `to_frame()`."""
    from pyei.r_by_c import RowByColumnEI

    rows, columns = elections.arrays(tables, name)
    rows, columns = rows[rows.any(axis=1)], columns[rows.any(axis=1)]
    model = RowByColumnEI("multinomial-dirichlet")
    shares = (side.T / side.sum(axis=1) for side in (rows, columns))
    model.fit(*shares, columns.sum(axis=1).astype(int), progressbar=False, **SAMPLING)
    members = rows.sum(axis=0)[:, None]
    row, column, size = rows[:, :, None], columns[:, None], rows.sum(axis=1)[:, None, None]
    fields = {
        "count": model.posterior_mean_voting_prefs * members,
        "ci_low": model.credible_interval_95_mean_voting_prefs[..., 0],
        "ci_high": model.credible_interval_95_mean_voting_prefs[..., 1],
        "lower": np.maximum(row + column - size, 0).sum(axis=0) / members,
        "upper": np.minimum(row, column).sum(axis=0) / members,
    }
    cells = [[name], tables.rows, tables.columns]
    index = pd.MultiIndex.from_product(cells, names=["id", "row", "column"])
    return pd.DataFrame({field: table.ravel() for field, table in fields.items()}, index)


def main() -> None:
    for name in sys.argv[1:] or elections.SIX:
        if (tables := elections.load(name)) is not None:
            start = time.perf_counter()
            figures = elections.judge(pyei_frame(tables, name), tables.truth).iloc[0]
            report("PyEI", [{"table": name, **figures, "seconds": time.perf_counter() - start}])


if __name__ == "__main__":
    main()
