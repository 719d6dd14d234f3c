"""Treatment effects from baseline and delta vectors (Wong, 2022), on arrays.

model = fit_model(matrix, outcome)
means = baselines(matrices, model.coefficients)        # axes: arm, group
effect = means.pick(1).minus(means.pick(0))
effect.value, std_error(effect, model.covariance)
"""

from jaxcause.core.effects.families import Family
from jaxcause.core.effects.joint import p_positive, rank_arms, simultaneous_band, wald_test
from jaxcause.core.effects.matrices import Model, baselines, fit_model
from jaxcause.core.effects.relative import fieller, lift, log_ratio, second_order_mean
from jaxcause.core.effects.shrinkage import Lasso, Prior, Ridge
from jaxcause.core.effects.vectors import (
    Contrast,
    against_rest,
    cumulative,
    joint_covariance,
    std_error,
)

__all__ = [
    "Contrast",
    "Family",
    "Lasso",
    "Model",
    "Prior",
    "Ridge",
    "against_rest",
    "baselines",
    "cumulative",
    "fieller",
    "fit_model",
    "joint_covariance",
    "lift",
    "log_ratio",
    "p_positive",
    "rank_arms",
    "second_order_mean",
    "simultaneous_band",
    "std_error",
    "wald_test",
]
