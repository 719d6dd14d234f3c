"""The trouble that a fit reports as values, in the user's own names."""

from itertools import compress

import numpy as np

from jaxcause.core.effects import Family, Prior
from jaxcause.core.effects.coefficients import is_constant, is_infinite
from jaxcause.core.effects.shrinkage import Shrinkage
from jaxcause.effects.census import FEW_CLUSTERS_IN_ARM, Census
from jaxcause.effects.fitted import Fitted
from jaxcause.effects.observations import Roles
from jaxcause.errors import (
    AssumptionWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    Notes,
)
from jaxcause.options import counted, listing

FEW_CLUSTERS = 30


def check_clusters(census: Census, roles: Roles, notes: Notes) -> None:
    if census.clusters is None:
        return
    if len(census.clusters) < 2:
        raise InputError(f"Column {roles.cluster!r} has one value. Clustering needs many clusters.")
    if len(census.clusters) < FEW_CLUSTERS:
        notes.warn(
            f"There are only {len(census.clusters)} clusters in {roles.cluster!r}. With fewer than"
            f" {FEW_CLUSTERS}, clustered errors are too small and intervals too narrow.",
            AssumptionWarning,
        )
    elif census.arms_with_few_clusters:
        notes.warn(
            f"Arm {listing(census.arms_with_few_clusters)} occurs in fewer than"
            f" {FEW_CLUSTERS_IN_ARM} clusters of {roles.cluster!r}, so its errors are too small.",
            AssumptionWarning,
        )


def check_fit(
    fitted: Fitted, family: Family, cov: str, shrinkage: Shrinkage | None, notes: Notes
) -> None:
    _refuse_the_hopeless(fitted, family, cov, shrinkage)
    fit, names = fitted.fit, fitted.layout.encoding.names
    if fit.is_redundant.any():
        result = "They are left out, and effects that depend on them get no number"
        if isinstance(shrinkage, Prior):
            result = "Effects that depend on them rest on the prior alone"
        elif shrinkage is not None:
            is_wide = (~fit.is_redundant).sum() >= fitted.census.num_observations
            fate = "rest on the penalty" if is_wide else "get no number"
            result = f"Effects that depend on them {fate}"
        notes.warn(
            "Redundant columns, which are zero or a combination of earlier ones:"
            f" {listing(compress(names, fit.is_redundant))}. {result}.",
            IdentificationWarning,
        )
    for k, outcome in enumerate(fitted.formula.outcomes):
        if family.has_dispersion and is_constant(fit, k):
            notes.warn(
                f"The outcome {outcome.text!r} is the same in every row, so its effects are zero"
                " and their errors and p-values are only rounding.",
                AssumptionWarning,
            )
        elif fit.is_separated[k]:
            notes.warn(
                f"Separation: some rows' {outcome.text!r} is predicted perfectly, so"
                f" {listing(compress(names, is_infinite(fit, k)))} have no finite estimate, and"
                " errors of effects are too small. Merge rare labels, drop terms, or give prior=.",
                IdentificationWarning,
            )
        elif not fit.is_converged[k]:
            notes.warn(
                f"The fit of {outcome.text!r} did not converge, so its numbers are unreliable."
                " Look for extreme values, or simplify the formula.",
                ConvergenceWarning,
            )
    num_exact = int(np.max(fit.num_exact_rows * ~fit.is_separated))
    if num_exact:
        notes.warn(
            f"The model fits {counted(num_exact, 'row')} exactly, as when an arm is seen once in a"
            f" segment. {cov} errors cannot see the noise of such rows, and are too small wherever"
            " they matter. Merge rare labels, or use cov='classical'.",
            AssumptionWarning,
        )


def _refuse_the_hopeless(
    fitted: Fitted, family: Family, cov: str, shrinkage: Shrinkage | None
) -> None:
    fit = fitted.fit
    if fit.strength is not None and np.isnan(fit.strength).any():
        raise InputError(
            "The penalty's strength is chosen from the fit without a penalty, and these data have"
            " none: they are separated, or have too few rows. Give strength=."
        )
    rank, count = int((~fit.is_redundant).sum()), fitted.census.num_observations
    is_short = count <= rank if isinstance(shrinkage, Prior) else (fit.residual_dof < 0.5).any()
    if is_short and (family.has_dispersion or cov != "classical"):
        way_out = "" if family.has_dispersion else " Or use cov='classical'."
        raise InputError(
            f"The formula has {counted(len(fit.is_redundant), 'column')} for"
            f" {counted(count, 'row')}, which leaves nothing to estimate the noise from. If the"
            f" rows are aggregates, say so with counts= and variance=, or with trials=.{way_out}"
        )
    if not (np.isfinite(fit.coefficients).all() and np.isfinite(fit.covariance).all()):
        raise InputError(
            "The fit overflowed. Rescale very large columns, and check that offset= is on the scale"
            " of the link (for a time at risk, use exposure=)."
        )
