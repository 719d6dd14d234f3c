"""A 3 x 3 table, padded with empty groups."""

import numpy as np
import pandas as pd

import jaxcause as jc
from jaxcause.core import ecological
from tests.contract.case import Case
from tests.ecological.tables import COLUMNS, ROWS, district


def draw(seed):
    data = district(seed)
    return {"rows": data[ROWS].to_numpy(), "columns": data[COLUMNS].to_numpy()}


def pad(arrays):
    return {name: np.pad(counts, ((5, 63), (0, 0))) for name, counts in arrays.items()}


def facade(arrays, seed):
    data = pd.DataFrame(np.hstack([arrays["rows"], arrays["columns"]]), columns=ROWS + COLUMNS)
    return jc.fit_ecological(data, ROWS, COLUMNS, seed=seed).to_frame()


CASE = Case(ecological, draw, pad, facade)
