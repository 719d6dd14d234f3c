"""Noisy-OR, from a data frame to strengths with their intervals, beside statsmodels."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxcause as jc
from bench import floors
from bench.comparison import Call, Peer, Work


def draw(causes: int, rows: int) -> pd.DataFrame:
    """Columns of 64-bit integers, as a CSV file would give."""
    random = np.random.default_rng(0)
    strengths = np.append(0.05, random.uniform(0.05, 0.25, causes))
    columns, survival = {}, np.full(rows, 1 - strengths[0])
    for cause, strength in enumerate(strengths[1:]):
        columns[f"x{cause}"] = (random.random(rows) < 4 / causes).astype(np.int64)
        survival *= 1 - strength * columns[f"x{cause}"]
    columns["y"] = (random.random(rows) > survival).astype(np.int64)
    return pd.DataFrame(columns, copy=False)


def ours(data: pd.DataFrame) -> pd.DataFrame:
    return jc.fit_noisy_or(data, "y", list(data)[:-1]).to_frame()


def with_statsmodels(data: pd.DataFrame) -> Call:
    """A log-link binomial model of 1 - y is the same fit, while no strength is at a bound."""
    import statsmodels.api as sm

    names = list(data)[:-1]

    def call() -> np.ndarray:
        cells = data.groupby(names)["y"].agg(["sum", "size"]).reset_index()
        outcomes = np.column_stack([cells["size"] - cells["sum"], cells["sum"]])
        with warnings.catch_warnings(action="ignore"):
            family = sm.families.Binomial(sm.families.links.Log())
            fit = sm.GLM(outcomes, sm.add_constant(cells[names]), family).fit(tol=1e-10)
        return -np.expm1(fit.params.to_numpy())

    return call


def same_strengths(_: Any, mine: pd.DataFrame, theirs: np.ndarray) -> None:
    np.testing.assert_allclose(mine["estimate"], theirs, atol=1e-8)


def floor(data: pd.DataFrame) -> floors.Floor:
    return floors.gram(*data.shape)


def works() -> list[Work]:
    peer = Peer("statsmodels on cells", with_statsmodels, same_strengths)
    few, some, many = (partial(draw, causes) for causes in (8, 60, 200))
    return [
        Work("Noisy-OR, 60 causes, 50,000 rows", 50_000, some, ours, floor, [peer]),
        Work("Noisy-OR, 8 causes, a million rows", 10**6, few, ours, floor, [peer]),
        Work("Noisy-OR, 200 causes, a million rows", 10**6, many, ours, floor, is_grown=False),
    ]
