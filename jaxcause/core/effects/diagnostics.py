"""What is doubtful about a fit, as values. On NumPy arrays these compile nothing."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float

from jaxcause.core.effects.design import Mask, tolerance
from jaxcause.core.effects.families import Family
from jaxcause.core.effects.fitting import Fit
from jaxcause.core.effects.shrinkage import Prior, Shrinkage
from jaxcause.core.effects.vectors import Contrast, Uncertainty

FEW_CLUSTERS, FEW_CLUSTERS_IN_ARM = 30, 5

Flag = Bool[Array, ""]


class Diagnosis(NamedTuple):
    """One outcome's fit. No number is due unless the last three hold.

    `is_wide`: there are no more rows than independent columns. `has_strength`: AIC could choose a
    penalty, if it had to. `has_spare_rows`: some are left to estimate the noise, if that is needed.
    """

    is_converged: Flag
    is_separated: Flag
    is_constant: Flag
    is_wide: Flag
    is_redundant: Mask
    is_infinite: Mask
    num_exact_rows: Float[Array, ""]
    has_strength: Flag
    has_spare_rows: Flag
    is_finite: Flag


def diagnose(
    fit: Fit, family: Family, cov: str, shrinkage: Shrinkage | None, outcome: int = 0
) -> Diagnosis:
    arrays = fit.coefficients.__array_namespace__()
    sizes = abs(fit.coefficients[outcome])
    # The first basis vector is the intercept, if there is one.
    rest = arrays.maximum(sizes[1:].max(initial=0), fit.dispersion[outcome] ** 0.5)
    is_wide = (~fit.is_redundant).sum() >= fit.num_rows
    is_short = is_wide if isinstance(shrinkage, Prior) else fit.residual_dof[outcome] < 0.5
    return Diagnosis(
        is_converged=fit.is_converged[outcome],
        is_separated=fit.is_separated[outcome],
        is_constant=(rest <= tolerance(sizes, 0.83) * sizes[0]) & family.has_dispersion,
        is_wide=is_wide,
        is_redundant=fit.is_redundant,
        is_infinite=_is_infinite(fit, outcome),
        num_exact_rows=fit.num_exact_rows[outcome] * ~fit.is_separated[outcome],
        has_strength=~arrays.isnan(0.0 if fit.strength is None else fit.strength[outcome]),
        has_spare_rows=~is_short | (cov == "classical" and not family.has_dispersion),
        is_finite=arrays.isfinite(sizes).all() & arrays.isfinite(fit.covariance[outcome]).all(),
    )


def few_clusters(num_clusters: Any, clusters_by_arm: Any) -> tuple[Any, Any]:
    """Whether clustered errors are too small: all of them, and each arm's."""
    return num_clusters < FEW_CLUSTERS, clusters_by_arm < FEW_CLUSTERS_IN_ARM


def coefficients_of(fit: Fit, outcome: int = 0) -> tuple[Contrast, Uncertainty]:
    """A coefficient is a contrast too: its vector is a row of the basis.

    A redundant or infinite one is NaN, and the others are those of the fit without it.
    """
    vectors = fit.basis.matrix
    contrast = Contrast(vectors @ fit.coefficients[outcome], vectors, abs(vectors).max(1))
    is_lost = ~fit.basis.is_kept | _is_infinite(fit, outcome)
    return contrast.withheld(is_lost), Uncertainty(fit.covariance[outcome], 0 * fit.unseen)


def _is_infinite(fit: Fit, outcome: int) -> Mask:
    """Which coefficients run off to infinity under separation."""
    if fit.diverging is None:
        return fit.basis.is_kept & False
    vectors = fit.basis.matrix * fit.basis.is_kept[None]
    reach = abs(vectors @ fit.diverging[outcome]).max(1)
    return reach > tolerance(vectors, 0.32) * (vectors**2).sum(1) ** 0.5
