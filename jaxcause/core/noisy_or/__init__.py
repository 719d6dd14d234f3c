"""Noisy-OR: independent causes, any one of which is enough for the event.

`estimate` is the whole estimator, and the rest are its steps and the questions that a fit answers.
Data are cells or rows: `present` says which causes each has, with its `events` out of `trials`.
Cells without trials are ignored, so arrays may be padded with zeros.
"""

from jaxcause.core.noisy_or.cells import Listed, weighted_gram
from jaxcause.core.noisy_or.diagnostics import (
    Goodness,
    LackOfFit,
    goodness,
    lack_of_fit,
    wald_errors,
)
from jaxcause.core.noisy_or.estimator import Info, Refusals, Result, Settings, estimate, fit_terms
from jaxcause.core.noisy_or.grouping import Cells, fill_table, group_rows
from jaxcause.core.noisy_or.identification import Terms, aliases, identify
from jaxcause.core.noisy_or.inference import (
    Inference,
    least_squares_inference,
    likelihood_inference,
)
from jaxcause.core.noisy_or.intervals import Profile, is_refitting_cheap, profile
from jaxcause.core.noisy_or.least_squares import Regression, fit_least_squares, ols_errors
from jaxcause.core.noisy_or.likelihood import Fit, fit_likelihood
from jaxcause.core.noisy_or.model import (
    Attribution,
    additive_shares,
    attribute,
    diagnose,
    fired,
    predict,
    strength,
)

__all__ = [
    "Attribution",
    "Cells",
    "Fit",
    "Goodness",
    "Inference",
    "Info",
    "LackOfFit",
    "Listed",
    "Profile",
    "Refusals",
    "Regression",
    "Result",
    "Settings",
    "Terms",
    "additive_shares",
    "aliases",
    "attribute",
    "diagnose",
    "estimate",
    "fill_table",
    "fired",
    "fit_least_squares",
    "fit_likelihood",
    "fit_terms",
    "goodness",
    "group_rows",
    "identify",
    "is_refitting_cheap",
    "lack_of_fit",
    "least_squares_inference",
    "likelihood_inference",
    "ols_errors",
    "predict",
    "profile",
    "strength",
    "wald_errors",
    "weighted_gram",
]
