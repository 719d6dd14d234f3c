import numpy as np
import pandas as pd


def chain(draw, rows=100, slope=1.5):
    """x causes y, with errors from `draw(size=...)`."""
    x = draw(size=rows)
    return pd.DataFrame({"x": x, "y": slope * x + draw(size=rows)})


def laplace_chain(seed=0, rows=100):
    return chain(np.random.default_rng(seed).laplace, rows)
