"""Effects by segment, beside statsmodels with marginaleffects, pyfixest, and the bare Gram product.

Run all parts, or some: python -m bench.effects [margins] [fixest] [memory] [start]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcause as jc
from bench.harness import in_new_process, peak_gigabytes, report, timed

FORMULA = "y ~ arm * (x1 + x2 + x3 + x4 + x5 + segment)"
COLUMNS = 45


def experiment(rows, labels="category"):
    """Three arms, five numbers and ten segments. Built in place, so its peak memory is its size."""
    random = np.random.default_rng(0)
    arm, segment = (random.integers(0, count, rows, dtype=np.int8) for count in (3, 10))
    columns = {name: random.normal(size=rows) for name in ("y", "x1", "x2", "x3", "x4", "x5")}
    columns["y"] += columns["x1"] + arm * segment / 50
    for name, codes in (("arm", arm), ("segment", segment)):
        levels = [f"{name[0]}{code}" for code in range(codes.max() + 1)]
        columns[name] = pd.Series(pd.Categorical.from_codes(codes, levels)).astype(labels)
    return pd.DataFrame(columns, copy=False)


def ours(data):
    return jc.fit_effects(FORMULA, data, treatment="arm").effect(by="segment")


def with_marginaleffects(data):
    import marginaleffects
    import statsmodels.formula.api as smf

    fit = smf.ols(FORMULA, data).fit(cov_type="HC1")
    table = marginaleffects.avg_comparisons(fit, variables="arm", by="segment")
    return table.sort("contrast", "segment").to_pandas()


def with_pyfixest(data):
    import pyfixest

    return pyfixest.feols(FORMULA, data, vcov="HC1", copy_data=False, store_data=False, lean=True)


def row(name, timing, base):
    return {
        "": name,
        "first (s)": timing.first,
        "warm (s)": timing.warm,
        "ratio": timing.warm / base.warm,
    }


def margins():
    data = experiment(100_000)
    # In turns, so that a change in the machine's speed meets both.
    turns = [
        (timed(lambda: ours(data), 15), timed(lambda: with_marginaleffects(data), 1))
        for _ in range(3)
    ]
    mine, peer = (
        side[0]._replace(warm=np.median([turn.warm for turn in side]))
        for side in zip(*turns, strict=True)
    )
    np.testing.assert_allclose(mine.result["estimate"], peer.result["estimate"], atol=1e-9)
    # Its errors come from finite differences.
    np.testing.assert_allclose(mine.result["std_error"], peer.result["std_error"], rtol=1e-3)
    rows = [row("jaxcause", mine, mine), row("statsmodels + marginaleffects", peer, mine)]
    report("Fit and effects by segment, 100,000 rows", rows)


def fixest():
    data, text = experiment(1_000_000), experiment(1_000_000, "str")
    mine, from_text = timed(lambda: ours(data)), timed(lambda: ours(text))
    peer = timed(lambda: with_pyfixest(data), 2)
    table = jc.fit_effects(FORMULA, data, treatment="arm").coefficients()
    np.testing.assert_allclose(table["estimate"], peer.result.coef()[table.index], atol=1e-9)
    np.testing.assert_allclose(table["std_error"], peer.result.se()[table.index], rtol=1e-8)
    matrix = np.random.default_rng(0).random((len(data), COLUMNS))
    rows = [
        row("jaxcause", mine, mine),
        row("jaxcause, labels as text", from_text, mine),
        row("pyfixest, the fit alone", peer, mine),
        row("X'X in NumPy, X given", timed(lambda: matrix.T @ matrix), mine),
    ]
    report("Fit and effects by segment, 1,000,000 rows", rows)


def _at_size(rows, chunks):
    data = experiment(rows // chunks)
    table = data.memory_usage(deep=True).sum() / 1e9
    timing = timed(lambda: ours(data if chunks == 1 else [data] * chunks), 2)
    return {
        "rows": rows,
        "chunks": chunks,
        "warm (s)": timing.warm,
        "table (GB)": table,
        "peak less table (GB)": peak_gigabytes() - table,
    }


def memory():
    sizes = [(1_000_000, 1), (10_000_000, 1), (10_000_000, 40)]
    rows = [in_new_process(_at_size, *size) for size in sizes]
    report("Ten times the rows; the peak is the whole process's, libraries included", rows)


def start():
    scripts = {
        "jaxcause": "import jaxcause as jc\n"
        "jc.fit_effects(formula, data, treatment='arm').effect(by='segment')",
        "statsmodels + marginaleffects": "import marginaleffects, statsmodels.formula.api as smf\n"
        "fit = smf.ols(formula, data).fit(cov_type='HC1')\n"
        "marginaleffects.avg_comparisons(fit, variables='arm', by='segment')",
        "pyfixest, the fit alone": "import pyfixest\npyfixest.feols(formula, data, vcov='HC1')",
        "importing JAX and pandas": "import jax",
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.pickle"
        experiment(10_000).to_pickle(path)
        opening = (
            f"import pandas\ndata = pandas.read_pickle({str(path)!r})\nformula = {FORMULA!r}\n"
        )
        for name, script in scripts.items():
            seconds = []
            for _ in range(2):
                began = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-c", opening + script], check=True, env=_no_cache()
                )
                seconds.append(time.perf_counter() - began)
            rows.append({"": name, "seconds": min(seconds)})
    report("A new process to its first answer, 10,000 rows, no compile cache", rows)


def _no_cache():
    return {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}


PARTS = {"margins": margins, "fixest": fixest, "memory": memory, "start": start}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
