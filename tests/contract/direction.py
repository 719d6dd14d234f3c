"""x2 causes x1, in whole numbers, and the correlation is negative."""

import numpy as np
import pandas as pd

import jaxcause as jc
from jaxcause.core import direction
from tests.contract.case import Case


def draw(seed):
    cause, error = np.random.default_rng(seed).exponential(1000, size=(2, 60)).astype(int)
    return {"x1": error - cause, "x2": cause}


def pad(arrays):
    """To a length for which other effort would be planned."""
    padded = {name: np.append(column, np.full(40, 7)) for name, column in arrays.items()}
    return {**padded, "weights": np.arange(100) < 60}


def facade(arrays, seed):
    return jc.infer_direction(pd.DataFrame(arrays), "x1", "x2", seed=seed).coefficient()


CASE = Case(direction, draw, pad, facade)
