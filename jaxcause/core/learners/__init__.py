"""Regressors and classifiers in pure JAX, behind one protocol."""

from jaxcause.core.learners.boosting import Boosting
from jaxcause.core.learners.calibration import (
    Calibrated,
    apply_calibration,
    fit_calibration,
    isotonic_regression,
)
from jaxcause.core.learners.linear import Lasso, Linear, Ridge
from jaxcause.core.learners.network import Network
from jaxcause.core.learners.protocol import Learner
from jaxcause.core.learners.riesz import Riesz, RieszNetwork
from jaxcause.core.learners.solvers import solve_lasso, solve_ridge

__all__ = [
    "Boosting",
    "Calibrated",
    "Lasso",
    "Learner",
    "Linear",
    "Network",
    "Ridge",
    "Riesz",
    "RieszNetwork",
    "apply_calibration",
    "fit_calibration",
    "isotonic_regression",
    "solve_lasso",
    "solve_ridge",
]
