"""Simulated rows."""

import numpy as np
import pandas as pd

CAUSES = ["tv", "web"]


def survey(seed=0, rows=5000, background=0.1, prevalence=0.5, **strengths):
    random = np.random.default_rng(seed)
    strengths = strengths or {"tv": 0.8, "web": 0.5}
    present = random.random((rows, len(strengths))) < prevalence
    has_fired = present & (random.random(present.shape) < list(strengths.values()))
    bought = has_fired.any(axis=1) | (random.random(rows) < background)
    return pd.DataFrame(present * 1, columns=list(strengths)).assign(bought=bought * 1)


def exact_table(trials=1e6):
    """The expected counts at background 0.1 and strengths 0.8 and 0.5."""
    table = pd.DataFrame({"tv": [0, 1, 0, 1], "web": [0, 0, 1, 1], "n": trials})
    return table.assign(bought=trials * np.array([0.1, 0.82, 0.55, 0.91]))
