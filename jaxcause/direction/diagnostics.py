"""The trouble that a fit reports as values, in the user's own names."""

from typing import Any

import numpy as np

from jaxcause.core.direction import Info
from jaxcause.errors import AssumptionWarning, ConvergenceWarning, InputError, Notes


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
            " arrow and its probability cannot be trusted. A transformation may straighten it.",
            AssumptionWarning,
        )
    if info.is_finer_than_grid:
        notes.append(
            "With this many rows the data are finer than the grid of models, which the probability"
            " and the interval take to be exact. See whether other cs and rhos change them."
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
