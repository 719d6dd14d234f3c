"""The trouble that a fit reports as values, in the user's own names."""

from itertools import compress
from typing import Any

import numpy as np

from jaxcause.core.direction import Info
from jaxcause.errors import AssumptionWarning, ConvergenceWarning, InputError, Notes
from jaxcause.options import listing


def reason_for(names: tuple[Any, Any], info: Info, weighed: str, notes: Notes) -> str:
    """Why this model answered. If neither fits, that is also a note."""
    checks = info.checks
    if checks is None:
        return "The linear model answered, as asked."
    if info.is_linear:
        return "The linear model answered, since a curve fits little better."
    why = "as asked"
    if weighed == "auto" and checks.is_bent:
        why = f"since a curve or a changing spread beats a line, by {checks.gain:.0f} log units"
    elif weighed == "auto":
        why = f"since the linear model's errors do not fit, by {checks.lag:.0f} log units"
    if checks.allows_curve:
        return f"The curved model answered, {why}. It does not allow for hidden causes."
    why = (
        "the noise depends on the cause in both directions, as with a hidden cause or mixed groups"
    )
    if checks.is_coarse.any():
        why = f"{listing(compress(names, checks.is_coarse))} has too many equal values"
    notes.append(f"Neither model fits, so nothing is decided: {why}.")
    return "The curved model's guess is given."


def report_trouble(names: tuple[Any, Any], info: Info, estimator: str, notes: Notes) -> None:
    columns = f"{names[0]!r} and {names[1]!r}"
    if info.off_centre.any():
        notes.warn(
            f"The mean of {names[info.off_centre.argmax()]!r} is {info.off_centre.max():.1f}"
            " standard deviations from zero, which the intercepts' prior does not allow for."
            " Centre the column, or use standardize=True.",
            AssumptionWarning,
        )
    if not np.isfinite(info.mc_error):
        raise InputError(
            f"The likelihood of {columns} overflows under these priors. Use standardize=True and"
            " a max_c near 1."
        )
    if info.is_curved:
        notes.warn(
            f"The relation between {columns} does not look linear in either direction, so the"
            " arrow and its probability cannot be trusted. Use shape='curved'.",
            AssumptionWarning,
        )
    if info.is_finer_than_grid:
        notes.append(
            "With this many rows the data are finer than the grid of models, which the interval"
            " takes to be exact. See whether other cs and rhos change it."
        )
    if info.independent_share < 1:
        notes.warn(
            f"The rows of {columns} look like a time series: each resembles the one before. They"
            f" count as {float(info.independent_share):.0%} of their number, and a shared trend can"
            " look like an arrow. Compare changes from one row to the next, or use lags.",
            AssumptionWarning,
        )
    if not info.is_converged:
        way_out = "Raise draws."
        if estimator == "naive":
            way_out = "They are also biased low, and by more. Use estimator='adaptive'."
        notes.warn(
            f"The log evidences for {columns} have a Monte Carlo error of {info.mc_error:.1f}, so"
            f" the answer may change with the seed. {way_out}",
            ConvergenceWarning,
        )
