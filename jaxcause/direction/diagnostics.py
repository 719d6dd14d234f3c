"""The trouble that a fit reports as values, in the user's own names."""

import numpy as np

from jaxcause.direction.pair import Pair
from jaxcause.errors import AssumptionWarning, ConvergenceWarning, InputError, Notes

LARGE_MC_ERROR = 0.5
_MANY_ROWS = 2000


def report_trouble(
    pair: Pair, mc_error: float, is_curved: bool, estimator: str, notes: Notes
) -> None:
    columns = f"{pair.names[0]!r} and {pair.names[1]!r}"
    if not np.isfinite(mc_error):
        raise InputError(
            f"The likelihood of {columns} overflows under these priors. Use standardize=True and"
            " a max_c near 1."
        )
    if is_curved:
        notes.warn(
            f"The relation between {columns} does not look linear in either direction, so the"
            " arrow and its probability cannot be trusted. A transformation may straighten it.",
            AssumptionWarning,
        )
    if len(pair.values) > _MANY_ROWS:
        notes.append(
            "With this many rows the data are finer than the grid of models, which the probability"
            " and the interval take to be exact. See whether other cs and rhos change them."
        )
    if mc_error > LARGE_MC_ERROR:
        way_out = "Raise draws."
        if estimator == "naive":
            way_out = "They are also biased low, and by more. Use estimator='adaptive'."
        notes.warn(
            f"The log evidences for {columns} have a Monte Carlo error of {mc_error:.1f}, so the"
            f" answer may change with the seed. {way_out}",
            ConvergenceWarning,
        )
