"""Bayesian mixed LiNGAM: the posterior of x1 -> x2, x2 -> x1 and no arrow.

    x1 = mu1 + m1 + e1        x2 = mu2 + m2 + b x1 + e2        (or the mirror image)

Each row has its own correlated effects (m1, m2), which stand for all hidden common causes.
`build_grid` lists the candidate models, and `fit_adaptive` or `fit_naive` weighs them.
"""

from jaxcause.core.direction.adaptive import fit_adaptive
from jaxcause.core.direction.coefficient import summarise_coefficient
from jaxcause.core.direction.evidence import Evidence, Fit, Verdict, decide
from jaxcause.core.direction.grid import BACKWARD, FORWARD, NO_ARROW, Grid, build_grid
from jaxcause.core.direction.linearity import is_curved
from jaxcause.core.direction.naive import fit_naive
from jaxcause.core.direction.parameters import Prior

__all__ = [
    "BACKWARD",
    "FORWARD",
    "NO_ARROW",
    "Evidence",
    "Fit",
    "Grid",
    "Prior",
    "Verdict",
    "build_grid",
    "decide",
    "fit_adaptive",
    "fit_naive",
    "is_curved",
    "summarise_coefficient",
]
