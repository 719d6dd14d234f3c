"""Both directions' curves in the columns' own units, for a person to judge."""

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.core.device import seed_key
from jaxcause.core.direction import fit_curves
from jaxcause.core.padding import pad_rows


def both_fits(values: NDArray[np.float64], seed: int) -> list[pd.DataFrame]:
    """With the first column as the cause, and then the second. Tied causes are spread out."""
    count, mean, sd = len(values), values.mean(0), values.std(0)
    with jax.enable_x64(True):
        found = jax.device_get(
            fit_curves(seed_key(seed), pad_rows(values), pad_rows(np.ones(count)))
        )
    frames = []
    for cause, effect in ((0, 1), (1, 0)):
        columns = {
            "cause": mean[cause] + sd[cause] * found.cause[cause],
            "effect": mean[effect] + sd[effect] * found.cause[effect],
            "centre": mean[effect] + sd[effect] * found.curve.centre[cause],
            "width": sd[effect] * found.curve.width[cause],
            "noise": found.noise[cause],
        }
        frames.append(pd.DataFrame(columns).iloc[:count].sort_values("cause"))
    return frames
