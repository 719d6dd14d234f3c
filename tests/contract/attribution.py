import numpy as np
import pandas as pd

import jaxcause as jc
from jaxcause.core import attribution as core
from tests.contract.case import Case


def draw(seed):
    """Counts as the first cause, and an outcome that is curved in the second."""
    rng = np.random.default_rng(seed)

    def sample(rows, shift):
        visits = rng.poisson(20 + shift, rows)
        basket = rng.integers(0, 200, rows) + 3 * visits + 10 * shift
        spend = 5 * visits + basket**2 // 100 + rng.integers(0, 100, rows) + 20 * shift
        return core.Sample(np.column_stack([visits, basket]), spend, np.ones(rows, bool))

    return {"old": sample(300, 0), "new": sample(280, 1)}


def pad(arrays):
    def padded(array):
        return np.pad(array, [(0, 320 - len(array))] + [(0, 0)] * (array.ndim - 1))

    return {name: core.Sample(*map(padded, sample)) for name, sample in arrays.items()}


def facade(arrays, seed):
    old, new = (
        pd.DataFrame(each.causes, columns=["visits", "basket"]).assign(spend=each.outcome)
        for each in arrays.values()
    )
    causes = ["visits", "basket"]
    return jc.attribute_change(old, new, outcome="spend", causes=causes, seed=seed).to_frame()


CASE = Case(core, draw, pad, facade)
