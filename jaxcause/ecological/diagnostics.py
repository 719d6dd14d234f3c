"""The trouble that a fit reports as values, in the user's own names."""

from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np

from jaxcause.core.ecological import Info, Settings
from jaxcause.ecological.district import District, possible_groups
from jaxcause.ecological.margins import Margins
from jaxcause.errors import (
    AssumptionWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    Notes,
)
from jaxcause.options import counted, listing


def refuse_withheld(district: District, place: str) -> None:
    """`place` ends a sentence about this district."""
    margins, info = district.margins, district.info
    way_out = "Add groups, merge categories, or take the bounds alone from ecological_bounds."
    if not info.is_valid:
        raise InputError(f"The counts{place} are too large or too small to work with.")
    if not info.is_possible:
        refuse_impossible(margins, place)
    if not info.has_enough_groups and info.covariates:
        raise InputError(
            f"The covariates make {counted(int(info.covariates), 'term')}{place}, which leaves too"
            f" few of the {counted(int(info.groups), 'group')} to tell the row categories apart."
            " Use fewer covariates, or merge their labels."
        )
    if not info.has_enough_groups:
        raise InputError(
            f"There are fewer groups than rows{place}: {counted(int(info.groups), 'group')} with"
            f" members cannot tell {margins.rows.any(axis=0).sum()} row categories apart. {way_out}"
        )
    redundant = listing(compress(margins.row_names, info.is_redundant))
    if redundant and info.covariates:
        raise InputError(
            f"The counts of {redundant} are collinear{place} once the covariates are allowed for,"
            " so the groups cannot tell them apart. Leave out any covariate that fixes the groups'"
            " make-up, such as a row's own share, or merge categories."
        )
    if redundant:
        raise InputError(
            f"The counts of {redundant} are collinear"
            f"{place}: every group has them in the same proportions, so the groups cannot tell"
            f" them apart. {way_out}"
        )
    if not info.is_reachable:
        raise InputError(
            f"{district.settings.method.title()}'s method sets so many cells to zero{place} that no"
            " table with those zeros has the observed totals. Use method='constrained', or merge"
            " small categories."
        )


def refuse_impossible(margins: Margins, place: str) -> None:
    if margins.impossible is None or (is_possible := possible_groups(margins)).all():
        return
    raise InputError(
        f"The counts of {margins.groups.name} {listing(margins.groups[~is_possible])}{place} can"
        " only be met with members in the impossible cells. Correct the counts, or take the cells"
        " that do have members out of impossible."
    )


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
    def where(is_affected: Callable[[Info], Any]) -> str | None:
        names = [name for name, district in districts.items() if is_affected(district.info)]
        if not names:
            return None
        return "" if names == [None] else f" in {listing(names)}"

    if (place := where(lambda info: not info.is_converged)) is not None:
        notes.warn(
            f"The fit did not converge{place}, so its estimates are rough. Merge small categories,"
            " or try another method or weighting.",
            ConvergenceWarning,
        )
    if (place := where(lambda info: info.failed_draws)) is not None:
        failed = sum(int(district.info.failed_draws) for district in districts.values())
        notes.warn(
            f"The intervals leave out {counted(failed, 'bootstrap draw')} that found no"
            f" solution{place}, and may be too narrow. Merging small categories helps.",
            ConvergenceWarning,
        )
    if (place := where(lambda info: not info.is_in_range)) is not None:
        notes.warn(
            f"Some estimates lie outside 0 to 1{place}. Merge categories, or use a method that"
            " keeps them inside: 'likelihood', 'constrained' or 'deming'.",
            AssumptionWarning,
        )
    elif (place := where(lambda info: not info.is_in_bounds)) is not None:
        notes.append(
            f"Some estimates lie outside the bounds{place}, so the groups' margins rule them out."
            " Only method='likelihood' always stays inside."
        )
    has_zeros = any(each.margins.impossible is not None for each in districts.values())
    if has_zeros and settings.method in ("gls", "lagrange"):
        notes.warn(
            f"With impossible cells, the rows of method={settings.method!r} need not add up to 1."
            " Those of 'likelihood' and 'constrained' do.",
            AssumptionWarning,
        )
    if settings.bootstrap and (place := where(lambda info: not info.can_bootstrap)) is not None:
        notes.warn(
            f"There are fewer than two groups for each row category{place}, which is too few for"
            " a bootstrap over groups. Rely on the bounds and not on the intervals.",
            IdentificationWarning,
        )
