"""Noisy-OR: independent causes, any one of which is enough for the event.

Data are cells or rows: `present` says which causes each has, with its `events` out of `trials`.
Cells without trials are ignored, so arrays may be padded with zeros.
"""

from jaxcause.core.noisy_or.diagnostics import Goodness, aliases, goodness, wald_errors
from jaxcause.core.noisy_or.inference import (
    Inference,
    least_squares_inference,
    likelihood_inference,
)
from jaxcause.core.noisy_or.intervals import Profile, profile
from jaxcause.core.noisy_or.least_squares import (
    Regression,
    fit_least_squares,
    ols_errors,
    weighted_gram,
)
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
    "Fit",
    "Goodness",
    "Inference",
    "Profile",
    "Regression",
    "additive_shares",
    "aliases",
    "attribute",
    "diagnose",
    "fired",
    "fit_least_squares",
    "fit_likelihood",
    "goodness",
    "least_squares_inference",
    "likelihood_inference",
    "ols_errors",
    "predict",
    "profile",
    "strength",
    "wald_errors",
    "weighted_gram",
]
