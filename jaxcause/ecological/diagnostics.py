"""The trouble that a fit reports as values, in the user's own names."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcause.ecological.district import District, Settings, bounds
from jaxcause.ecological.margins import Margins
from jaxcause.errors import AssumptionWarning, ConvergenceWarning, IdentificationWarning, Notes
from jaxcause.options import counted, listing


def report_empty(margins: Margins, notes: Notes) -> None:
    def empty(names: list[Any], counts: np.ndarray) -> list[Any]:
        return [name for name, column in zip(names, counts.T, strict=True) if not column.any()]

    if names := empty(margins.row_names, margins.rows):
        notes.warn(
            f"No group has members in {listing(names)}, so its probabilities cannot be estimated"
            " and are NaN. Leave it out of rows.",
            IdentificationWarning,
        )
    if names := empty(margins.column_names, margins.columns):
        notes.append(f"No group has members in {listing(names)}, so its probabilities are 0.")


def report_trouble(districts: dict[Any, District], settings: Settings, notes: Notes) -> None:
    def where(is_affected: Callable[[District], Any]) -> str | None:
        names = [name for name, district in districts.items() if is_affected(district)]
        if not names:
            return None
        return "" if names == [None] else f" in {listing(names)}"

    if (place := where(lambda each: not each.fit.is_converged)) is not None:
        notes.warn(
            f"The fit did not converge{place}, so its estimates are rough. Merge small categories,"
            " or try another method or weighting.",
            ConvergenceWarning,
        )
    if (place := where(lambda each: each.failed_draws)) is not None:
        failed = sum(district.failed_draws for district in districts.values())
        notes.warn(
            f"The intervals leave out {counted(failed, 'bootstrap draw')} that found no"
            f" solution{place}, and may be too narrow. Merging small categories helps.",
            ConvergenceWarning,
        )
    if (place := where(_is_out_of_range)) is not None:
        notes.warn(
            f"Some estimates lie outside 0 to 1{place}. Merge categories, or use a method that"
            " keeps them inside: 'likelihood', 'constrained' or 'deming'.",
            AssumptionWarning,
        )
    elif settings.method != "likelihood" and (place := where(_is_out_of_bounds)) is not None:
        notes.append(
            f"Some estimates lie outside the bounds{place}, so the groups' margins rule them out."
            " Only method='likelihood' always stays inside."
        )
    if settings.bootstrap and (place := where(_has_few_groups)) is not None:
        notes.warn(
            f"There are fewer than two groups for each row category{place}, which is too few for"
            " a bootstrap over groups. Rely on the bounds and not on the intervals.",
            IdentificationWarning,
        )


def _is_out_of_range(district: District) -> bool:
    return bool(np.abs(np.asarray(district.fit.probabilities) - 0.5).max() > 0.5 + 1e-9)


def _is_out_of_bounds(district: District) -> bool:
    estimate, (lower, upper) = district.fit.probabilities, bounds(district.margins, per_group=False)
    return bool(np.any((estimate < lower - 1e-9) | (estimate > upper + 1e-9)))


def _has_few_groups(district: District) -> bool:
    rows = district.margins.rows
    return bool(rows.any(axis=1).sum() < 2 * rows.any(axis=0).sum())
