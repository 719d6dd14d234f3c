"""The trouble that the core reports as values, in the user's own names."""

from itertools import compress

import numpy as np
import pandas as pd

from jaxcause.core.effects import Settings
from jaxcause.core.effects.answers import CLEAR_OF_ZERO, Doubts
from jaxcause.core.effects.diagnostics import (
    FEW_CLUSTERS,
    FEW_CLUSTERS_IN_ARM,
    Diagnosis,
    few_clusters,
)
from jaxcause.effects.census import Census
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


def check_census(census: Census, roles: Roles, notes: Notes) -> None:
    if census.arms is not None and len(census.arms) < 2:
        raise InputError(
            f"The treatment {roles.treatment!r} is {listing(census.arms)} in every usable row, so"
            " there is nothing to compare."
        )
    if census.clusters is None:
        return
    if len(census.clusters) < 2:
        raise InputError(f"Column {roles.cluster!r} has one value. Clustering needs many clusters.")
    by_arm = census.clusters_by_arm
    are_few, are_few_in_arm = few_clusters(len(census.clusters), np.array([*by_arm.values()]))
    if are_few:
        notes.warn(
            f"There are only {len(census.clusters)} clusters in {roles.cluster!r}. With fewer than"
            f" {FEW_CLUSTERS}, clustered errors are too small and intervals too narrow.",
            AssumptionWarning,
        )
    elif are_few_in_arm.any():
        notes.warn(
            f"Arm {listing(compress(by_arm, are_few_in_arm))} occurs in fewer than"
            f" {FEW_CLUSTERS_IN_ARM} clusters of {roles.cluster!r}, so its errors are too small.",
            AssumptionWarning,
        )


def check_fit(fitted: Fitted, found: list[Diagnosis], settings: Settings, notes: Notes) -> None:
    """`found` has a diagnosis for each outcome."""
    names, first = fitted.layout.encoding.names, found[0]
    if not all(each.has_strength for each in found):
        raise InputError(
            "The penalty's strength is chosen from the fit without a penalty, and these data have"
            " none: they are separated, or have too few rows. Give strength=."
        )
    if not all(each.has_spare_rows for each in found):
        way_out = "" if settings.distribution.has_dispersion else " Or use cov='classical'."
        raise InputError(
            f"The formula has {counted(len(names), 'column')} for"
            f" {counted(fitted.census.num_observations, 'row')}, which leaves nothing to estimate"
            " the noise from. If the rows are aggregates, say so with counts= and variance=, or"
            f" with trials=.{way_out}"
        )
    if not all(each.is_finite for each in found):
        raise InputError(
            "The fit overflowed. Rescale very large columns, and check that offset= is on the scale"
            " of the link (for a time at risk, use exposure=)."
        )
    if first.is_redundant.any():
        result = "They are left out, and effects that depend on them get no number"
        if settings.prior is not None:
            result = "Effects that depend on them rest on the prior alone"
        elif settings.penalty is not None:
            fate = "rest on the penalty" if first.is_wide else "get no number"
            result = f"Effects that depend on them {fate}"
        notes.warn(
            "Redundant columns, which are zero or a combination of earlier ones:"
            f" {listing(compress(names, first.is_redundant))}. {result}.",
            IdentificationWarning,
        )
    for outcome, each in zip(fitted.formula.outcomes, found, strict=True):
        if each.is_constant:
            notes.warn(
                f"The outcome {outcome.text!r} is the same in every row, so its effects are zero"
                " and their errors and p-values are only rounding.",
                AssumptionWarning,
            )
        elif each.is_separated:
            notes.warn(
                f"Separation: some rows' {outcome.text!r} is predicted perfectly, so"
                f" {listing(compress(names, each.is_infinite))} have no finite estimate, and"
                " errors of effects are too small. Merge rare labels, drop terms, or give prior=.",
                IdentificationWarning,
            )
        elif not each.is_converged:
            notes.warn(
                f"The fit of {outcome.text!r} did not converge, so its numbers are unreliable."
                " Look for extreme values, or simplify the formula.",
                ConvergenceWarning,
            )
    if num_exact := int(max(each.num_exact_rows for each in found)):
        notes.warn(
            f"The model fits {counted(num_exact, 'row')} exactly, as when an arm is seen once in a"
            f" segment. {settings.covariance(False)} errors cannot see the noise of such rows, and"
            " are too small wherever they matter. Merge rare labels, or use cov='classical'.",
            AssumptionWarning,
        )


def report_lost(lost: pd.Index, notes: Notes) -> None:
    if len(lost):
        notes.warn(
            f"The data cannot identify the answer for {listing(lost)}, so no number is given. An"
            " arm may be absent from a segment, be redundant with a covariate, or have separated"
            " outcomes. Simplify the formula, or use subset=.",
            IdentificationWarning,
        )


def report_doubts(doubts: Doubts, index: pd.Index, settings: Settings, notes: Notes) -> None:
    if doubts.is_unidentified.any():
        report_lost(index[doubts.is_unidentified], notes)
    if doubts.is_near_zero.any():
        advice = " Use interval='fieller', or absolute effects." * (settings.interval != "fieller")
        notes.warn(
            f"The control's mean is within {CLEAR_OF_ZERO:g} standard errors of zero for"
            f" {listing(index[doubts.is_near_zero])}, so the relative effect is poorly determined"
            f" and its true interval may be unbounded.{advice}",
            AssumptionWarning,
        )
    if doubts.is_negative.any():
        notes.warn(
            f"The control's mean is negative for {listing(index[doubts.is_negative])}, so a"
            " positive relative effect there is a decrease.",
            AssumptionWarning,
        )
    if doubts.has_no_logarithm.any():
        raise InputError(
            "The log interval needs positive means, which"
            f" {listing(index[doubts.has_no_logarithm])} lacks. Use interval='fieller'."
        )
