"""Each method's calls to the core, and the table of estimates that it leads to."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcause.core import noisy_or as core
from jaxcause.errors import ConvergenceWarning, IdentificationWarning, InputError, Notes
from jaxcause.noisy_or.cells import Amounts, Cells, Flags
from jaxcause.options import counted, listing

# Refitting at every trial limit takes about terms^3 (cells with events + 10 terms) products.
_EXACT_PROFILE_WORK = 3e9


@dataclass(frozen=True)
class Estimates:
    """`spread` holds the errors, interval ends and p-values; `lowering` is a z for each term."""

    hazards: Amounts
    spread: Amounts
    lowering: Amounts
    is_converged: bool
    penalty: float | None = None
    r_squared: float | None = None
    adjusted_r_squared: float | None = None


def pilot_hazards(cells: Cells, is_free: Flags, method: str, families: list[list[int]]) -> Amounts:
    """A fit whose only use is to show the weakest member of each family."""
    if method == "likelihood":
        return np.asarray(core.fit_likelihood(*cells.arrays, is_free).hazards)
    if method != "constrained":
        method, is_free = "ols", is_free.copy()
        is_free[[family[0] for family in families]] = False
    return np.asarray(core.fit_least_squares(*cells.arrays, is_free, method=method).hazards)


def by_likelihood(cells: Cells, is_free: Flags, level: float, notes: Notes) -> Estimates:
    from scipy.special import ndtr, stdtr

    hazards, is_converged = jax.device_get(core.fit_likelihood(*cells.arrays, is_free))
    freedom, dispersion = np.inf, 1.0
    if not cells.has_counts:
        freedom = cells.count - is_free.sum()
        if freedom == 0:
            return _without_intervals(hazards, bool(is_converged), notes)
        pearson = float(core.goodness(hazards, *cells.arrays).pearson)
        dispersion = max(pearson / freedom, 1e-12 * cells.trials.sum())
    # Rates whose scatter is `dispersion` behave like counts from this many trials.
    arrays = cells.present, cells.events / dispersion, cells.trials / dispersion
    critical = _critical(level, freedom)
    terms = len(hazards)
    exact = terms**3 * (np.count_nonzero(cells.events) + 10 * terms) <= _EXACT_PROFILE_WORK
    if not exact:
        notes.append(
            "With this many causes and cells, the profile intervals move the other strengths along"
            " a quadratic approximation instead of refitting them."
        )
    found = jax.device_get(core.profile(hazards, *arrays, is_free, critical, exact=bool(exact)))
    errors, lowering = jax.device_get(core.wald_errors(hazards, *arrays, is_free))
    if len(stuck := np.flatnonzero(~found.is_converged)):
        names = listing(cells.terms[term] for term in stuck)
        notes.warn(f"The intervals of {names} did not converge.", ConvergenceWarning)
    errors = np.where(errors > 0, errors, (found.high - found.low) / critical)
    root = -np.sqrt(found.deviance_at_zero)
    p_value = np.where(hazards > 0, ndtr(root) if cells.has_counts else stdtr(freedom, root), 1)
    spread = np.stack([errors, found.low, found.high, p_value])
    return Estimates(hazards, spread, lowering * cells.has_counts, bool(is_converged))


def by_least_squares(
    cells: Cells, is_free: Flags, method: str, penalty: float | None, level: float, notes: Notes
) -> Estimates:
    from scipy.special import stdtr

    _check_full_cells(cells, notes)
    fit = jax.device_get(
        core.fit_least_squares(*cells.arrays, is_free, method=method, penalty=penalty)
    )
    if method == "ridge" and not fit.is_converged:
        raise InputError(
            "No ridge penalty makes every strength non-negative, because some cause was never"
            ' followed by the event. Give a penalty, or use method="constrained".'
        )
    if method == "factorial" and not fit.is_converged:
        raise InputError(
            f"The closed form needs every combination of two-valued causes, and the table has"
            f' {counted(cells.count, "cell")} of {2 ** int(is_free[1:].sum()):,}. Use method="ols".'
        )
    extras: dict[str, Any] = {
        "penalty": float(fit.penalty) if method == "ridge" else None,
        "r_squared": float(fit.r_squared),
        "adjusted_r_squared": float(fit.adjusted_r_squared),
    }
    freedom = np.inf if cells.has_counts else cells.count - is_free.sum()
    if freedom == 0:
        return _without_intervals(fit.hazards, bool(fit.is_converged), notes, **extras)
    # The unconstrained interval, cut at zero, is valid there; one about a constrained fit is not.
    centre, errors = jax.device_get(
        core.ols_errors(*cells.arrays, is_free, binomial=cells.has_counts)
    )
    reach = _critical(level, freedom) * errors
    low, high = centre - reach, centre + reach
    if method in ("ridge", "constrained"):
        low, high = np.clip(low, 0, np.maximum(fit.hazards, 0)), np.maximum(centre, 0) + reach
    low, high = np.minimum(low, fit.hazards), np.maximum(high, fit.hazards)
    z = centre / np.maximum(errors, 1e-12)
    ends = np.asarray(core.strength(np.stack([low, high])))
    p_value = np.where(is_free, stdtr(freedom, -z), 1)
    spread = np.stack([errors * np.exp(-fit.hazards), *ends, p_value])
    return Estimates(fit.hazards, spread, z * cells.has_counts, bool(fit.is_converged), **extras)


def _critical(level: float, freedom: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.5 + level / 2))


def _without_intervals(hazards: Any, is_converged: bool, notes: Notes, **extras: Any) -> Estimates:
    notes.warn(
        "There are no intervals: the table has as many rates as strengths, and no counts. Name the"
        " column of trials to get them.",
        IdentificationWarning,
    )
    spread = np.full((4, len(hazards)), np.nan)
    return Estimates(hazards, spread, np.zeros(len(hazards)), is_converged, **extras)


def _check_full_cells(cells: Cells, notes: Notes) -> None:
    full = int(np.sum((cells.events >= cells.trials) & (cells.trials > 0)))
    if full and not cells.has_counts:
        raise InputError(
            f"The rate is 1 in {counted(full, 'cell')}, and least squares needs the logarithm of"
            ' 1 - rate. Name the column of trials, or use method="likelihood".'
        )
    if full:
        notes.append(
            f"The rate is 1 in {counted(full, 'cell')}, where 1 - rate has no logarithm, so"
            " (events - 0.5) / trials was used."
        )
