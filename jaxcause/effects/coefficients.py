"""The coefficients and their covariance, back in the formula's own terms."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.core.effects import Contrast, joint_covariance, std_error
from jaxcause.core.effects.fitting import Fit
from jaxcause.effects.fitted import Fitted
from jaxcause.results import estimate_frame


def coefficient_table(fitted: Fitted, outcome: int, level: float) -> pd.DataFrame:
    contrast = _coefficients(fitted.fit, outcome)
    errors = std_error(contrast, fitted.fit.covariance[outcome])
    return estimate_frame(contrast.value, errors, _terms(fitted), level=level)


def coefficient_covariance(fitted: Fitted, outcome: int) -> pd.DataFrame:
    matrix = joint_covariance(_coefficients(fitted.fit, outcome), fitted.fit.covariance[outcome])
    return pd.DataFrame(matrix, _terms(fitted), _terms(fitted))


def is_infinite(fit: Fit, outcome: int) -> NDArray[np.bool_]:
    """Which coefficients run off to infinity under separation."""
    vectors = np.asarray(fit.basis.matrix) * np.asarray(fit.basis.is_kept)
    if fit.diverging is None:
        return np.zeros(len(vectors), bool)
    return np.abs(vectors @ fit.diverging[outcome]).max(1) > 1e-5 * np.linalg.norm(vectors, axis=1)


def _coefficients(fit: Fit, outcome: int) -> Contrast:
    """A coefficient is a contrast too: its vector is a row of the basis."""
    vectors = fit.basis.matrix
    is_lost = ~fit.basis.is_kept | is_infinite(fit, outcome)
    contrast = Contrast(vectors @ fit.coefficients[outcome], vectors, abs(vectors).max(1))
    return contrast.times(np.where(is_lost, np.nan, 1))


def _terms(fitted: Fitted) -> pd.Index:
    return pd.Index(fitted.layout.encoding.names, name="term")
