"""Bayesian mixed LiNGAM: the posterior of x1 -> x2, x2 -> x1 and no arrow.

    x1 = mu1 + m1 + e1        x2 = mu2 + m2 + b x1 + e2        (or the mirror image)

Each row has its own correlated effects (m1, m2), which stand for all hidden common causes.
`estimate` is the whole estimator. Among its steps, `build_grid` lists the candidate models, and
`fit_adaptive` or `fit_naive` weighs them. Where no line fits, `fit_curves` answers in their place.
"""

from jaxcause.core.direction.adaptive import fit_adaptive
from jaxcause.core.direction.coefficient import coefficient_estimates, summarise_coefficient
from jaxcause.core.direction.curved import fit_curves
from jaxcause.core.direction.estimator import Info, Result, estimate, estimate_with_fit
from jaxcause.core.direction.evidence import Evidence, Fit, Verdict, decide
from jaxcause.core.direction.grid import BACKWARD, FORWARD, NO_ARROW, Grid, build_grid
from jaxcause.core.direction.linearity import is_curved
from jaxcause.core.direction.naive import fit_naive
from jaxcause.core.direction.parameters import Prior
from jaxcause.core.direction.settings import Settings

__all__ = [
    "BACKWARD",
    "FORWARD",
    "NO_ARROW",
    "Evidence",
    "Fit",
    "Grid",
    "Info",
    "Prior",
    "Result",
    "Settings",
    "Verdict",
    "build_grid",
    "coefficient_estimates",
    "decide",
    "estimate",
    "estimate_with_fit",
    "fit_adaptive",
    "fit_curves",
    "fit_naive",
    "is_curved",
    "summarise_coefficient",
]
