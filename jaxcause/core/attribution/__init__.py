"""Multiply-robust change attribution (Quintas-Martinez et al., 2024).

`attribute` is the whole estimator. Its steps are public too: lay out the rows, fit weights and
regressions, score coalitions or Shapley values, and `linearize` the scores.
"""

from jaxcause.core.attribution.estimator import (
    FitInfo,
    Sample,
    Shapley,
    attribute,
    fit_nuisances,
    stack_samples,
    with_regressions,
)
from jaxcause.core.attribution.inference import linearize
from jaxcause.core.attribution.polynomial import Nuisances, coalition_scores, shapley_scores
from jaxcause.core.attribution.rows import Rows, cross_fitting

__all__ = [
    "FitInfo",
    "Nuisances",
    "Rows",
    "Sample",
    "Shapley",
    "attribute",
    "coalition_scores",
    "cross_fitting",
    "fit_nuisances",
    "linearize",
    "shapley_scores",
    "stack_samples",
    "with_regressions",
]
