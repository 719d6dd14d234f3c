"""The coefficients and their covariance, labelled by term."""

import pandas as pd

from jaxcause.core.effects import joint_covariance, std_error
from jaxcause.core.effects.coefficients import as_contrast
from jaxcause.effects.fitted import Fitted
from jaxcause.results import estimate_frame


def coefficient_table(fitted: Fitted, outcome: int, level: float) -> pd.DataFrame:
    contrast = as_contrast(fitted.fit, outcome)
    errors = std_error(contrast, fitted.fit.covariance[outcome])
    return estimate_frame(contrast.value, errors, _terms(fitted), level=level)


def coefficient_covariance(fitted: Fitted, outcome: int) -> pd.DataFrame:
    matrix = joint_covariance(as_contrast(fitted.fit, outcome), fitted.fit.covariance[outcome])
    return pd.DataFrame(matrix, _terms(fitted), _terms(fitted))


def _terms(fitted: Fitted) -> pd.Index:
    return pd.Index(fitted.layout.encoding.names, name="term")
