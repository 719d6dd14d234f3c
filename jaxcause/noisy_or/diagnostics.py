"""What the core reports as values, as errors, warnings and notes in the user's own names."""

from typing import Any

import numpy as np

from jaxcause.core.noisy_or import Info, Settings
from jaxcause.errors import (
    AssumptionWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    Notes,
)
from jaxcause.noisy_or.cells import Cells
from jaxcause.options import counted, listing


def refuse(info: Info, cells: Cells, outcome: Any, method: str) -> None:
    """Say why the core withheld everything, if it did."""
    refusals, terms, size = info.refusals, info.terms, cells.count + int(info.filled_cells)
    if refusals.is_invalid:
        raise InputError("The trials and weights are too large to add up. Divide them down.")
    if refusals.is_event_certain:
        raise InputError(
            f"The event in {outcome!r} happened every time, so no cause can be told from the"
            " background. The data need rows without it."
        )
    if terms.is_tangled.any():
        too_few = f" There are only {counted(size, 'distinct cell')}."
        raise InputError(
            f"The causes {_named(cells, terms.is_tangled)} cannot be told apart: where some are"
            f" present follows from the others.{too_few if size < terms.is_free.sum() else ''}"
            " Leave one out, or merge them."
        )
    if refusals.is_tangled:
        raise InputError(
            f"The strength of {_named(cells, terms.is_tangled_unless_sure)} cannot be told from the"
            " other causes and the background, except in rows that have a cause which the event"
            " always follows. Leave it out, or add rows."
        )
    if refusals.has_rate_of_one:
        raise InputError(
            f"The rate is 1 in {counted(int(info.full_cells), 'cell')}, and least squares needs the"
            " logarithm of 1 - rate. Name the column of trials, or use method='likelihood'."
        )
    if refusals.has_no_solution and method == "ridge":
        raise InputError(
            "No ridge penalty makes every strength non-negative, because some cause was never"
            " followed by the event. Give a penalty, or use method='constrained'."
        )
    if refusals.has_no_solution:
        needed = 2 ** int((terms.is_free & ~info.is_reference)[1:].sum())
        raise InputError(
            f"The closed form needs every combination of two-valued causes, and the table has"
            f" {counted(size, 'cell')} of {needed:,}. Use method='ols'."
        )


def report(info: Info, cells: Cells, outcome: Any, settings: Settings, notes: Notes) -> None:
    if not cells.events.any():
        notes.warn(f"The event in {outcome!r} never happened, so every strength is estimated at 0.")
    if filled := int(info.filled_cells):
        notes.append(
            f"{filled:,} of {filled + cells.count:,} cells had no rows, and were given rate"
            f" {settings.empty_rate:g}."
        )
    _report_terms(info, cells, notes)
    _report_intervals(info, cells, notes)
    _report_fit(info, cells, notes)


def _report_terms(info: Info, cells: Cells, notes: Notes) -> None:
    for mask, reason in (
        (info.terms.is_never, "never present"),
        (info.terms.is_always, "always present, and so part of the background"),
        (info.terms.is_hidden, "present only beside a cause that the event always follows"),
    ):
        if names := _named(cells, mask):
            notes.warn(
                f"Not estimable, and left as NaN: {names} ({reason}).", IdentificationWarning
            )
    if names := _named(cells, info.is_reference):
        notes.append(
            "Only differences between a categorical's levels are identified. The weakest"
            f" ({names}) is set to 0 and its part goes to the background, so the other levels'"
            " strengths are lower bounds."
        )


def _report_intervals(info: Info, cells: Cells, notes: Notes) -> None:
    if info.full_cells:
        notes.append(
            f"The rate is 1 in {counted(int(info.full_cells), 'cell')}, where 1 - rate has no"
            " logarithm, so (events - 0.5) / trials was used."
        )
    if not info.has_intervals:
        notes.warn(
            "There are no intervals: the table has as many rates as strengths, and no counts. Name"
            " the column of trials to get them.",
            IdentificationWarning,
        )
    if info.is_approximate:
        notes.append(
            "With this many causes and cells, the profile intervals move the other strengths along"
            " a quadratic approximation instead of refitting them."
        )
    if names := _named(cells, info.is_stuck):
        notes.warn(f"The intervals of {names} did not converge.", ConvergenceWarning)


def _report_fit(info: Info, cells: Cells, notes: Notes) -> None:
    if not info.fit.is_converged:
        notes.warn("The fit did not converge, so its estimates are rough.", ConvergenceWarning)
    if names := _named(cells, info.lowers_rate):
        notes.warn(
            f"The event is rarer with {names} than without, and a noisy-OR cause can only make it"
            " more common. Use its absence as the cause, or another model.",
            AssumptionWarning,
        )
    elif names := _named(cells, info.is_negative):
        notes.append(
            f"The estimate is negative for {names}. The methods 'likelihood' and 'constrained'"
            " keep strengths between 0 and 1."
        )
    if info.fits_badly:
        deviance, freedom, _ = info.lack_of_fit
        notes.warn(
            f"The model fits badly (deviance {deviance:,.1f} on {freedom:,} degrees of freedom):"
            " the causes do not seem to act independently. See cells().",
            AssumptionWarning,
        )


def _named(cells: Cells, mask: Any) -> str:
    """The marked terms, without those that are only padding."""
    names = cells.terms
    return listing(names[term] for term in np.flatnonzero(mask[: len(names)]))
