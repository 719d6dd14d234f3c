"""Each method's calls to the core, and the table of estimates that it leads to."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.special import stdtr, stdtrit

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
    hazards, is_converged = jax.device_get(core.fit_likelihood(*cells.arrays, is_free))
    if (freedom := _freedom(cells, is_free)) == 0:
        return _without_intervals(hazards, bool(is_converged), notes)
    terms = len(hazards)
    exact = terms**3 * (np.count_nonzero(cells.events) + 10 * terms) <= _EXACT_PROFILE_WORK
    if not exact:
        notes.append(
            "With this many causes and cells, the profile intervals move the other strengths along"
            " a quadratic approximation instead of refitting them."
        )
    options = {"has_counts": cells.has_counts, "exact": bool(exact)}
    critical = _critical(level, freedom)
    found = jax.device_get(
        core.likelihood_inference(hazards, *cells.arrays, is_free, critical, **options)
    )
    if len(stuck := np.flatnonzero(~found.is_converged)):
        names = listing(cells.terms[term] for term in stuck)
        notes.warn(f"The intervals of {names} did not converge.", ConvergenceWarning)
    return Estimates(hazards, _spread(found, freedom), found.lowering, bool(is_converged))


def by_least_squares(
    cells: Cells, is_free: Flags, method: str, penalty: float | None, level: float, notes: Notes
) -> Estimates:
    _check_full_cells(cells, notes)
    fit = jax.device_get(
        core.fit_least_squares(*cells.arrays, is_free, method=method, penalty=penalty)
    )
    if method == "ridge" and not fit.is_converged:
        raise InputError(
            "No ridge penalty makes every strength non-negative, because some cause was never"
            " followed by the event. Give a penalty, or use method='constrained'."
        )
    if method == "factorial" and not fit.is_converged:
        raise InputError(
            f"The closed form needs every combination of two-valued causes, and the table has"
            f" {counted(cells.count, 'cell')} of {2 ** int(is_free[1:].sum()):,}. Use method='ols'."
        )
    extras: dict[str, Any] = {
        "penalty": float(fit.penalty) if method == "ridge" else None,
        "r_squared": float(fit.r_squared),
        "adjusted_r_squared": float(fit.adjusted_r_squared),
    }
    if (freedom := _freedom(cells, is_free)) == 0:
        return _without_intervals(fit.hazards, bool(fit.is_converged), notes, **extras)
    arrays = fit.hazards, *cells.arrays, is_free, _critical(level, freedom)
    is_bounded = method in ("ridge", "constrained")
    found = jax.device_get(
        core.least_squares_inference(*arrays, is_bounded, has_counts=cells.has_counts)
    )
    spread = _spread(found, freedom)
    return Estimates(fit.hazards, spread, found.lowering, bool(fit.is_converged), **extras)


def _freedom(cells: Cells, is_free: Flags) -> float:
    """Counts have a known variance; that of rates is estimated."""
    return np.inf if cells.has_counts else cells.count - int(is_free.sum())


def _critical(level: float, freedom: float) -> float:
    return float(stdtrit(freedom, 0.5 + level / 2))


def _spread(found: core.Inference, freedom: float) -> Amounts:
    return np.stack([found.std_error, found.low, found.high, stdtr(freedom, -found.statistic)])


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
            " 1 - rate. Name the column of trials, or use method='likelihood'."
        )
    if full:
        notes.append(
            f"The rate is 1 in {counted(full, 'cell')}, where 1 - rate has no logarithm, so"
            " (events - 0.5) / trials was used."
        )
