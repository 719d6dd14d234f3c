"""The entry point: check the arguments, fit, and label the result."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxcause.errors import InputError, Notes
from jaxcause.noisy_or.cells import MAX_TERMS, read_cells, with_empty_cells
from jaxcause.noisy_or.diagnostics import check_outcome, judge_fit, report_trouble
from jaxcause.noisy_or.estimates import by_least_squares, by_likelihood, pilot_hazards
from jaxcause.noisy_or.result import NoisyOrFit
from jaxcause.noisy_or.terms import find_terms
from jaxcause.options import check_choice, check_level, check_number, listing
from jaxcause.tables.columns import as_frame, as_names
from jaxcause.tables.missing import complete_rows

METHODS = ("likelihood", "ols", "ridge", "constrained", "factorial")

_PAPERS_EMPTY_RATE = 0.005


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
    notes, level = Notes(), check_level(level)
    method = check_choice("method", method, METHODS)
    penalty, empty_rate = _least_squares_options(method, penalty, fill_empty)
    names = as_names(causes, "causes")
    if not 1 <= len(names) <= MAX_TERMS:
        raise InputError(f"causes must name from 1 to {MAX_TERMS} columns, not {len(names):,}.")
    others = [name for name in (trials, weights) if name is not None]
    frame = complete_rows(as_frame(data), [outcome, *names, *others], missing, notes)
    if outcome in names:
        raise InputError(f"{outcome!r} is both the outcome and a cause. Take it out of causes.")
    cells = read_cells(frame, outcome, names, trials, weights, notes)
    check_outcome(cells, outcome, notes)
    table = cells if empty_rate is None else with_empty_cells(cells, empty_rate, notes)

    with jax.enable_x64(True):
        terms = find_terms(table, method == "likelihood", notes)
        if terms.families:
            pilot = pilot_hazards(table, terms.is_free, method, terms.families)
            terms, references = terms.with_references(pilot)
            notes.append(
                "Only differences between a categorical's levels are identified. The weakest"
                f" ({listing(cells.terms[term] for term in references)}) is set to 0 and its part"
                " goes to the background, so the other levels' strengths are lower bounds."
            )
        if method == "likelihood":
            estimates = by_likelihood(table, terms.is_free, level, notes)
        else:
            estimates = by_least_squares(table, terms.is_free, method, penalty, level, notes)
        lack_of_fit = judge_fit(cells, estimates, terms.is_free)
    report_trouble(cells, estimates, lack_of_fit, method, notes)
    return NoisyOrFit(
        outcome, method, level, len(frame), lack_of_fit, tuple(notes), cells, terms, estimates
    )


def _least_squares_options(
    method: str, penalty: Any, fill_empty: Any
) -> tuple[float | None, float | None]:
    if penalty is not None:
        if method != "ridge":
            raise InputError("penalty belongs to method='ridge'. Set that, or leave penalty out.")
        penalty = check_number("penalty", penalty, 0, closed=True)
    if fill_empty is False:
        return penalty, None
    if method == "likelihood":
        raise InputError("The likelihood needs no full table. Leave fill_empty out.")
    rate = _PAPERS_EMPTY_RATE if fill_empty is True else fill_empty
    return penalty, check_number("fill_empty", rate, 0, 1)
