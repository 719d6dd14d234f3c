"""The trouble that a fit reports as values, in the user's own names."""

from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc

from jaxcause.core import noisy_or as core
from jaxcause.errors import AssumptionWarning, ConvergenceWarning, InputError, Notes
from jaxcause.noisy_or.cells import Cells, Flags
from jaxcause.noisy_or.estimates import Estimates
from jaxcause.noisy_or.result import LackOfFit
from jaxcause.options import listing

# The chance of each warning about the model when the model holds.
_FALSE_ALARM = 0.001


def check_outcome(cells: Cells, outcome: Any, notes: Notes) -> None:
    if (cells.events >= cells.trials).all():
        raise InputError(
            f"The event in {outcome!r} happened every time, so no cause can be told from the"
            " background. The data need rows without it."
        )
    if not cells.events.any():
        notes.warn(f"The event in {outcome!r} never happened, so every strength is estimated at 0.")


def judge_fit(cells: Cells, estimates: Estimates, is_free: Flags) -> LackOfFit:
    found = jax.device_get(core.goodness(estimates.hazards, *cells.arrays))
    deviance, freedom = float(found.deviance), max(cells.count - int(is_free.sum()), 0)
    can_test = cells.has_counts and freedom > 0 and found.thin_share <= 0.2
    return LackOfFit(deviance, freedom, float(chdtrc(freedom, deviance)) if can_test else None)


def report_trouble(
    cells: Cells, estimates: Estimates, lack_of_fit: LackOfFit, method: str, notes: Notes
) -> None:
    def named(mask: Flags) -> str:
        return listing(cells.terms[term] for term in np.flatnonzero(mask))

    if not estimates.is_converged:
        notes.warn("The fit did not converge, so its estimates are rough.", ConvergenceWarning)
    lowers = estimates.lowering < NormalDist().inv_cdf(_FALSE_ALARM / len(cells.terms))
    lowers[0] = False
    if lowers.any():
        notes.warn(
            f"The event is rarer with {named(lowers)} than without, and a noisy-OR cause can only"
            " make it more common. Use its absence as the cause, or another model.",
            AssumptionWarning,
        )
    elif (is_negative := estimates.hazards < -1e-12).any():
        notes.append(
            f"The estimate is negative for {named(is_negative)}. The methods "
            "'likelihood' and 'constrained' keep strengths between 0 and 1."
        )
    # Least squares does not minimise the deviance, so there a large one need not blame the model.
    p_value = lack_of_fit.p_value
    if method == "likelihood" and p_value is not None and p_value < _FALSE_ALARM:
        notes.warn(
            f"The model fits badly (deviance {lack_of_fit.deviance:,.1f} on {lack_of_fit.df:,}"
            " degrees of freedom): the causes do not seem to act independently. See cells().",
            AssumptionWarning,
        )
