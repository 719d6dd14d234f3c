"""`infer_direction` beside BMLiNGAM's procedure in NumPy, and its growth with the rows.

python -m bench.direction [peer] [rows]
"""

import sys
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import jaxcause as jc
from bench.harness import in_new_process, peak_gigabytes, report, timed
from jaxcause.core.direction.grid import default_axes

DRAWS = 10_000


def sample(rows):
    """x causes y, with Laplace errors and one confounder."""
    hidden, first, second = np.random.default_rng(0).laplace(size=(3, rows))
    x = hidden + 3 * first
    return pd.DataFrame({"x": x, "y": x - hidden + 3 * second})


def numpy_cause(data, share_draws):
    """The best of the 450 Laplace models by naive Monte Carlo, vectorised over draws and rows."""
    rng = np.random.default_rng(0)
    columns = ((data - data.mean()) / data.std(ddof=0)).to_numpy().T
    rows = len(data)

    def from_prior():
        effects = rng.standard_normal((2, DRAWS, rows)) * np.sqrt(
            6 / rng.chisquare(8, (DRAWS, rows))
        )
        return effects, rng.standard_normal((DRAWS, 1)), rng.lognormal(size=(2, DRAWS)) / np.sqrt(2)

    shared = from_prior()
    cs, rhos = default_axes("laplace")
    best = np.full(2, -np.inf)
    for cause, c1, c2, rho in product([0, 1], cs, cs, rhos):
        (u, v), b, scales = shared if share_draws else from_prior()
        x, y = columns[cause], columns[1 - cause]
        first = np.abs(x - np.sqrt(c1) * u).sum(axis=1)
        second = np.abs(y - b * x - np.sqrt(c2) * rho * u - np.sqrt(c2 * (1 - rho**2)) * v).sum(
            axis=1
        )
        log_weights = (
            -first / scales[0] - second / scales[1] - rows * np.log(2 * scales).sum(axis=0)
        )
        best[cause] = max(best[cause], logsumexp(log_weights))
    return data.columns[best.argmax()]


def beside_numpy():
    data = sample(100)

    def ours(noise):
        return jc.infer_direction(data, "x", "y", noise=noise).cause

    timings = {
        "jaxcause, 450 Laplace models": timed(partial(ours, "laplace"), 9),
        "jaxcause, flexible": timed(partial(ours, "flexible"), 9),
        "jaxcause, 1,800 gg models": timed(partial(ours, "gg"), 3),
        "NumPy, new draws for each model": timed(partial(numpy_cause, data, False), 0),
        "NumPy, one set of draws for all": timed(partial(numpy_cause, data, True), 0),
    }
    laplace = next(iter(timings.values())).warm
    rows = [
        {"method": name, "first s": first, "warm s": warm, "ratio": warm / laplace, "cause": cause}
        for name, (first, warm, cause) in timings.items()
    ]
    report("100 rows", rows)


def at_size(noise, rows):
    call = partial(jc.infer_direction, sample(rows), "x", "y", noise=noise)
    first, warm, found = timed(call, 1 if rows < 100_000 else 0)
    return {
        "noise": noise,
        "rows": rows,
        "first s": first,
        "warm s": warm if rows < 100_000 else np.nan,
        "peak GB": peak_gigabytes(),
        "mc_error": found.mc_error,
        "median of all models": found.models()["mc_error"].median(),
    }


def by_rows():
    cases = product(["laplace", "flexible"], [1000, 10_000, 100_000])
    report("More rows", [in_new_process(at_size, *case) for case in cases])


if __name__ == "__main__":
    parts = {"peer": beside_numpy, "rows": by_rows}
    for part in sys.argv[1:] or parts:
        parts[part]()
