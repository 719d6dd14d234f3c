import numpy as np
import pandas as pd

import jaxcause as jc
from jaxcause.core import noisy_or
from tests.contract.case import Case


def draw(seed):
    random = np.random.default_rng(seed)
    present = random.random((400, 3)) < 0.4
    survival = 0.85 * np.prod(1 - np.array([0.6, 0.3, 0.0]) * present, axis=1)
    return {"present": present, "events": (random.random(400) > survival).astype(int)}


def pad(arrays):
    return {
        "present": np.pad(arrays["present"], ((0, 30), (0, 0)), constant_values=True),
        "events": np.pad(arrays["events"], (0, 30)),
        "trials": np.repeat([1, 0], [400, 30]),
    }


def facade(arrays, seed):
    data = pd.DataFrame(arrays["present"]).assign(event=arrays["events"])
    return jc.fit_noisy_or(data, "event", [0, 1, 2]).to_frame()


CASE = Case(noisy_or, draw, pad, facade)
