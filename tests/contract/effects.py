import numpy as np
import pandas as pd

import jaxcause as jc
from jaxcause.core import effects
from tests.contract.case import Case

ROWS, ARMS = 200, 3


def draw(seed):
    """y ~ C(arm) * x, for whole numbers."""
    random = np.random.default_rng(seed)
    arm, x = random.integers(0, ARMS, ROWS), random.integers(18, 70, ROWS)
    dummies = np.column_stack([np.ones(ARMS, int), np.eye(ARMS, dtype=int)[:, 1:]])
    matrices = np.stack([np.kron(np.column_stack([x**0, x]), row) for row in dummies])
    return {"matrices": matrices, "arm": arm, "outcome": random.poisson(3 + x * (1 + arm) / 100)}


def pad(arrays):
    return {
        "matrices": np.pad(arrays["matrices"], [(0, 0), (0, 56), (0, 0)]),
        **{name: np.pad(arrays[name], (0, 56)) for name in ("arm", "outcome")},
        "weights": np.arange(ROWS + 56) < ROWS,
    }


def facade(arrays, seed):
    columns = {"x": arrays["matrices"][0, :, ARMS], "arm": arrays["arm"], "y": arrays["outcome"]}
    return jc.fit_effects("y ~ C(arm) * x", pd.DataFrame(columns), "arm").effect(seed=seed)


CASE = Case(effects, draw, pad, facade, rounding=1e-9, float32=1e-3)
