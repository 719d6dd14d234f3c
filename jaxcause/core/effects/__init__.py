"""Treatment effects from baseline and delta vectors (Wong, 2022), on arrays.

result, info = estimate(key, matrices, arm, outcome)   # each arm against the first
rank(key, info.means, info.uncertainty)                # means have axes of arm and segment
"""

from jaxcause.core.bootstrap import simultaneous_band
from jaxcause.core.effects.answers import Result, answer, joint_test, rank, report, report_lift
from jaxcause.core.effects.estimator import Info, estimate
from jaxcause.core.effects.families import Family
from jaxcause.core.effects.joint import lattice, p_positive, rank_arms, wald_test
from jaxcause.core.effects.matrices import Model, baselines, fit_model
from jaxcause.core.effects.posterior import baseline_draws, rank_draws, report_draws
from jaxcause.core.effects.relative import fieller, lift, log_ratio, second_order_mean
from jaxcause.core.effects.settings import Settings
from jaxcause.core.effects.shrinkage import Lasso, Prior, Ridge
from jaxcause.core.effects.vectors import (
    Contrast,
    Uncertainty,
    against_rest,
    compare,
    cumulative,
    joint_covariance,
    std_error,
)

__all__ = [
    "Contrast",
    "Family",
    "Info",
    "Lasso",
    "Model",
    "Prior",
    "Result",
    "Ridge",
    "Settings",
    "Uncertainty",
    "against_rest",
    "answer",
    "baseline_draws",
    "baselines",
    "compare",
    "cumulative",
    "estimate",
    "fieller",
    "fit_model",
    "joint_covariance",
    "joint_test",
    "lattice",
    "lift",
    "log_ratio",
    "p_positive",
    "rank",
    "rank_arms",
    "rank_draws",
    "report",
    "report_draws",
    "report_lift",
    "second_order_mean",
    "simultaneous_band",
    "std_error",
    "wald_test",
]
