"""The entry point: check the arguments, fit, and label the result."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcause.core import noisy_or as core
from jaxcause.core.device import seed_key
from jaxcause.errors import InputError, Notes
from jaxcause.noisy_or.cells import MAX_TERMS, read_cells
from jaxcause.noisy_or.diagnostics import refuse, report
from jaxcause.noisy_or.result import LackOfFit, NoisyOrFit
from jaxcause.noisy_or.totals import without_totals
from jaxcause.options import input_errors
from jaxcause.tables.columns import as_frame, as_names
from jaxcause.tables.missing import complete_rows


def fit_noisy_or(
    data: Any,
    outcome: Any,
    causes: Sequence[Any],
    *,
    trials: Any = None,
    weights: Any = None,
    method: str = "likelihood",
    penalty: float | None = None,
    fill_empty: bool | float = False,
    level: float = 0.95,
    missing: str = "drop",
) -> NoisyOrFit:
    """Estimate how often each cause, acting alone, triggers the event.

    The model is P(event) = 1 - (1 - background) * product of (1 - strength) over causes present.

    Args:
        data: Rows, or a table with a row per combination of causes.
        outcome: The column of 0 and 1, of rates, or (with `trials`) of event counts.
        causes: Columns of 0 and 1, or of labels, each level of which is then a cause.
        trials: The column that says how many trials each row's events are out of.
        weights: The column that says how many times each row counts.
        method: "likelihood", or least squares on the cells: "ols", "ridge", "constrained", or
            "factorial", which is the closed form of "ols" for a table with every combination.
        penalty: Ridge's q. By default, the smallest that leaves no strength negative.
        fill_empty: For least squares, a rate for combinations without rows; True is 0.005.
        level: The intervals' coverage.
        missing: "drop" rows with a blank cell, with a warning, or "raise".
    """
    with input_errors():
        settings = core.Settings(method=method, penalty=penalty, fill_empty=fill_empty, level=level)
    notes = Notes()
    names = as_names(causes, "causes")
    if not 1 <= len(names) <= MAX_TERMS:
        raise InputError(f"causes must name from 1 to {MAX_TERMS} columns, not {len(names):,}.")
    others = [name for name in (trials, weights) if name is not None]
    frame = complete_rows(as_frame(data), [outcome, *names, *others], missing, notes)
    if outcome in names:
        raise InputError(f"{outcome!r} is both the outcome and a cause. Take it out of causes.")
    frame = without_totals(frame, outcome, names, weights if trials is None else trials, notes)
    cells = read_cells(frame, outcome, names, trials, weights, notes)
    levels = tuple(None if each.levels is None else len(each.levels) for each in cells.causes)
    present = cells.encoded()
    with jax.enable_x64(True), input_errors():
        found = core.estimate(
            seed_key(0),
            present,
            cells.events,
            settings,
            trials=cells.trials,
            has_counts=cells.has_counts,
            is_grouped=True,
            levels=levels if fill_empty else None,
            exact=core.is_refitting_cheap(
                1 + present.shape[1], int(np.count_nonzero(cells.events))
            ),
        )
        result, info = jax.device_get(found)
    refuse(info, cells, outcome, method)
    report(info, cells, outcome, settings, notes)
    deviance, freedom, p_value = (each.item() for each in info.lack_of_fit)
    misfit = LackOfFit(deviance, freedom, None if np.isnan(p_value) else p_value)
    return NoisyOrFit(
        outcome, method, settings.level, len(frame), misfit, tuple(notes), cells, result, info
    )
