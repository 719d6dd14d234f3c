"""The coefficients, back in the formula's own terms. On NumPy arrays these compile nothing."""

import math

from jaxcause.core.effects.fitting import Fit
from jaxcause.core.effects.shrinkage import Mask
from jaxcause.core.effects.vectors import Contrast


def is_infinite(fit: Fit, outcome: int) -> Mask:
    """Which coefficients run off to infinity under separation."""
    if fit.diverging is None:
        return fit.basis.is_kept & False
    vectors = fit.basis.matrix * fit.basis.is_kept[None]
    return abs(vectors @ fit.diverging[outcome]).max(1) > 1e-5 * (vectors**2).sum(1) ** 0.5


def as_contrast(fit: Fit, outcome: int) -> Contrast:
    """A coefficient is a contrast too: its vector is a row of the basis."""
    vectors = fit.basis.matrix
    is_lost = ~fit.basis.is_kept | is_infinite(fit, outcome)
    contrast = Contrast(vectors @ fit.coefficients[outcome], vectors, abs(vectors).max(1))
    return contrast.times(vectors.__array_namespace__().where(is_lost, math.nan, 1))


def is_constant(fit: Fit, outcome: int) -> bool:
    """Whether the first basis vector, which is the intercept, leaves nothing to explain."""
    level, *others = abs(fit.coefficients[outcome])
    return bool(max([fit.dispersion[outcome] ** 0.5, *others]) <= 1e-13 * level)
