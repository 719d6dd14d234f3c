"""One district's calls to the core, on arrays padded to a few shapes."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcause.core import ecological as core
from jaxcause.core.bootstrap import percentile_interval
from jaxcause.core.device import seed_key
from jaxcause.core.padding import bucket_size
from jaxcause.ecological.margins import Counts, Margins
from jaxcause.errors import InputError
from jaxcause.options import counted, listing

# The core skips padded groups, so one capacity serves nearly every district.
_CAPACITY = 1024


@dataclass(frozen=True)
class Settings:
    method: str
    weights: Any
    bootstrap: int
    level: float
    seed: int

    @property
    def least_squares(self) -> dict[str, Any]:
        return {"method": self.method, "feasible": self.weights == "feasible"}


@dataclass(frozen=True)
class District:
    """A fit, and the standard errors and interval ends from the draws that converged."""

    margins: Margins
    fit: core.Fit
    spread: NDArray[np.float64]
    failed_draws: int


def fit_district(margins: Margins, settings: Settings, place: str) -> District:
    """`place` ends a sentence about this district in messages."""
    # Many draws of a quadratic programme cost more when padded than their own compilation does.
    is_tight = settings.method != "likelihood" and settings.bootstrap > 0
    rows, columns = _padded(margins, is_tight)
    sizes, weights = rows.sum(axis=1), np.pad(margins.weights, (0, len(rows) - len(margins.rows)))
    if settings.weights in ("size", "feasible"):
        weights = weights / np.where(sizes > 0, sizes, np.inf)
    with jax.enable_x64(True):
        _check_identified(margins, rows, weights, place)
        if settings.method == "likelihood":
            fit = core.fit_likelihood(rows, columns)
        else:
            fit = core.fit_least_squares(rows, columns, weights, **settings.least_squares)
        fit = jax.device_get(fit)
        if not fit.is_reachable:
            raise InputError(
                f"Deming's method sets so many cells to zero{place} that no table with those zeros"
                " has the observed totals. Use method='constrained', or merge small categories."
            )
        spread, failed = np.full((3, *fit.probabilities.shape), np.nan), 0
        if settings.bootstrap:
            key = seed_key(settings.seed)
            options = {"draws": settings.bootstrap, **settings.least_squares}
            draws, is_kept = core.bootstrap(key, rows, columns, fit.pattern, weights, **options)
            failed = int((~np.asarray(is_kept)).sum())
            if settings.bootstrap - failed >= 2:
                spread = np.stack(
                    percentile_interval(draws, is_kept, fit.probabilities, settings.level)
                )
    cells = np.s_[..., : len(margins.row_names), : len(margins.column_names)]
    fit = fit._replace(probabilities=fit.probabilities[cells], pattern=fit.pattern[cells])
    return District(margins, fit, spread[cells], failed)


def group_tables(district: District) -> Counts:
    rows, columns = _padded(district.margins)
    pattern = _grown(np.asarray(district.fit.pattern), rows.shape[1], columns.shape[1])
    with jax.enable_x64(True):
        return _trimmed(core.group_tables(pattern, rows, columns), district.margins)


def bounds(margins: Margins, per_group: bool) -> Counts:
    """Lower and upper bounds on the first axis; a row with no members may be anything."""
    with jax.enable_x64(True):
        if per_group:
            ends = [_trimmed(end, margins) for end in core.count_bounds(*_padded(margins))]
            members = margins.rows[:, :, None]
            ends = [end / np.where(members > 0, members, 1) for end in ends]
        else:
            cells = np.s_[: len(margins.row_names), : len(margins.column_names)]
            ends = [np.asarray(end)[cells] for end in core.probability_bounds(*_padded(margins))]
            members = margins.rows.sum(axis=0)[:, None]
    return np.stack([ends[0], np.where(members > 0, ends[1], 1)])


def _check_identified(margins: Margins, rows: Counts, weights: Counts, place: str) -> None:
    groups, categories = int(np.sum(rows.any(axis=1) & (weights > 0))), rows.any(axis=0).sum()
    way_out = "Add groups, merge categories, or take the bounds alone from ecological_bounds."
    if groups < max(categories, 1):
        raise InputError(
            f"There are fewer groups than rows{place}: {counted(groups, 'group')} with members"
            f" cannot tell {categories} row categories apart. {way_out}"
        )
    if len(redundant := np.flatnonzero(core.redundant_rows(rows, weights))):
        raise InputError(
            f"The counts of {listing(margins.row_names[row] for row in redundant)} are collinear"
            f"{place}: every group has them in the same proportions, so the groups cannot tell"
            f" them apart. {way_out}"
        )


def _padded(margins: Margins, is_tight: bool = False) -> tuple[Counts, Counts]:
    widths = [len(margins.row_names), len(margins.column_names)]
    if not is_tight and max(widths) <= 8:
        widths = [1 << (max(widths) - 1).bit_length()] * 2
    groups = bucket_size(len(margins.rows), _CAPACITY)
    return _grown(margins.rows, groups, widths[0]), _grown(margins.columns, groups, widths[1])


def _grown(array: Counts, height: int, width: int) -> Counts:
    grown = np.zeros((height, width))
    grown[: len(array), : array.shape[1]] = array
    return grown


def _trimmed(tables: jax.Array, margins: Margins) -> Counts:
    groups, rows = margins.rows.shape
    return np.asarray(tables)[:groups, :rows, : len(margins.column_names)]
