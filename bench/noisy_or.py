"""Speed and memory of noisy-OR, from a data frame to strengths with their intervals."""

import warnings

import numpy as np
import pandas as pd

import jaxcause as jc
from bench.harness import in_new_process, peak_gigabytes, report, timed


def draw(rows: int, causes: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Columns of 64-bit integers, as a CSV file would give, and the true strengths."""
    random = np.random.default_rng(0)
    strengths = np.append(0.05, random.uniform(0.05, 0.25, causes))
    columns, survival = {}, np.full(rows, 1 - strengths[0])
    for cause, strength in enumerate(strengths[1:]):
        columns[f"x{cause}"] = (random.random(rows) < 4 / causes).astype(np.int64)
        survival *= 1 - strength * columns[f"x{cause}"]
    columns["y"] = (random.random(rows) > survival).astype(np.int64)
    return pd.DataFrame(columns, copy=False), strengths


def large(rows: int, causes: int) -> dict:
    data, truth = draw(rows, causes)
    timing = timed(lambda: jc.fit_noisy_or(data, "y", list(data)[:-1]).to_frame(), repeats=0)
    found = timing.result
    return {
        "rows": rows,
        "causes": causes,
        "first call (s)": timing.first,
        "peak (GB)": peak_gigabytes(),
        "of which data (GB)": data.memory_usage().sum() / 1e9,
        "largest error": np.abs(found["estimate"] - truth).max(),
        "covered": np.mean((found["ci_low"] <= truth) & (truth <= found["ci_high"])),
    }


def against_statsmodels(rows: int, causes: int) -> dict:
    """A log-link binomial model of 1 - y is the same fit, while no strength is at a bound."""
    import statsmodels.api as sm

    data, _ = draw(rows, causes)
    names = list(data)[:-1]

    def peer() -> np.ndarray:
        cells = data.groupby(names)["y"].agg(["sum", "size"]).reset_index()
        outcomes = np.column_stack([cells["size"] - cells["sum"], cells["sum"]])
        with warnings.catch_warnings(action="ignore"):
            family = sm.families.Binomial(sm.families.links.Log())
            fit = sm.GLM(outcomes, sm.add_constant(cells[names]), family).fit()
        return -np.expm1(fit.params.to_numpy())

    ours, theirs = timed(lambda: jc.fit_noisy_or(data, "y", names).to_frame(), 3), timed(peer, 3)
    return {
        "rows": rows,
        "causes": causes,
        "first call (s)": ours.first,
        "warm (s)": ours.warm,
        "statsmodels, Wald intervals (s)": theirs.warm,
        "largest difference": np.abs(ours.result["estimate"] - theirs.result).max(),
    }


def main() -> None:
    report("Noisy-OR against statsmodels on grouped cells", [against_statsmodels(1_000_000, 8)])
    report("Noisy-OR with many causes", [in_new_process(large, 1_000_000, 200)])


if __name__ == "__main__":
    main()
