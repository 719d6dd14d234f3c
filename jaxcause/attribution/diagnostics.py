"""The core's diagnostics as refusals and warnings, in the user's names."""

from itertools import combinations
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcause.attribution.encoding import Table, Variable
from jaxcause.attribution.samples import label_text
from jaxcause.core.attribution import Info, Settings
from jaxcause.core.attribution.data import Census
from jaxcause.core.attribution.estimator import DEFAULT_PERMUTATIONS
from jaxcause.errors import AssumptionWarning, ConvergenceWarning, InputError, Notes, OverlapWarning
from jaxcause.options import counted

_MOST_CROSSED = 20
_MOST_NAMED = 8


class Cell(NamedTuple):
    """A category, or a pair of categories, that only one sample has."""

    cell: str
    only_in: str
    rows: int


def refuse_unusable(table: Table, census: Census, settings: Settings, cluster: Any) -> None:
    census = jax.tree.map(np.asarray, census)
    has_one_unit, has_empty_fold, is_all_clipped = census.refusals(settings.clip)
    if has_one_unit:
        found = _clusters(census, cluster)
        raise InputError(f"{found}, so no error can be estimated. Use finer clusters, or none.")
    if has_empty_fold:
        units = "rows" if cluster is None else "clusters"
        way = f"{settings.folds} folds. Use fewer folds, or folds=1"
        raise InputError(
            f"The sample {table.labels[census.fewest.argmin()]!r} has too few {units} for"
            f" {'this split' if settings.split else way}."
        )
    if is_all_clipped:
        share = float(census.smaller_share)
        raise InputError(
            f"The smaller sample holds {share:.2g} of the weight, so clip={settings.clip:g} would"
            f" clip nearly every row. Pass a clip well below that, such as {share / 100:.1g}."
        )


def report(table: Table, settings: Settings, info: Info, cluster: Any, notes: Notes) -> None:
    if info.has_few_clusters:
        found = _clusters(info.census, cluster)
        notes.warn(f"{found}, so the intervals are likely too narrow.", AssumptionWarning)
    if settings.method != "robust":
        notes.append(
            f"method={settings.method!r} gives no intervals, because its scores ignore the error of"
            " fitting. Use method='robust' for them."
        )
    if settings.statistic == "wasserstein":
        notes.append(
            "A distance cannot be negative, so noise inflates it, and its intervals are unreliable"
            " where two of the distributions compared are nearly the same."
        )
    for rows in info.census.scored[info.has_thin_tail]:
        level = getattr(settings.statistic, "level", 0.5)
        notes.warn(
            f"Only about {min(level, 1 - level) * rows:.0f} rows of a sample lie beyond the"
            f" {level:g} quantile, too few for a reliable interval.",
            AssumptionWarning,
        )
    if info.has_ties:
        notes.warn(
            f"Many rows share the value of {table.model.outcome!r} at this quantile, so it moves in"
            " jumps and its intervals are rough. Cdf(value) suits such an outcome better.",
            AssumptionWarning,
        )
    _report_overlap(table, info, settings.clip, notes)
    for count, role in zip(info.unconverged, ("regressor", "classifier"), strict=True):
        warn_unconverged(int(count), role, notes)


def note_sampled_orders(settings: Settings, notes: Notes) -> None:
    orders = settings.permutations or DEFAULT_PERMUTATIONS
    notes.append(
        f"The Shapley values average {orders + orders % 2} random orders. The intervals leave out"
        " the error of that, which is in sampling_error; permutations= lowers it."
    )


def warn_unconverged(count: int, role: str, notes: Notes) -> None:
    if count:
        notes.warn(
            f"{counted(count, 'fit')} of the {role} stopped before converging. Try another {role},"
            " or give it more iterations.",
            ConvergenceWarning,
        )


def _clusters(census: Census, column: Any) -> str:
    return f"One sample has only {counted(int(census.units.min()), 'cluster')} in {column!r}"


def _report_overlap(table: Table, info: Info, clip: float, notes: Notes) -> None:
    """One warning for all the findings."""
    findings, overlap = _cell_findings(lonely_cells(table)), info.overlap
    for column, sample in np.argwhere(info.census.outside.T):
        if not _is_discrete(variable := table.variables[column], len(table.outcome)):
            findings.append(
                f"In {variable.name!r}, {info.census.outside[sample, column]:.0%} of the sample"
                f" {table.labels[sample]!r} lies outside the other's range."
            )
    if overlap.thin_block >= 0 or (overlap.clipped.any() and not findings):
        block = overlap.thin_block if overlap.thin_block >= 0 else (overlap.clipped > 0).argmax()
        name, _ = table.model.blocks[int(block)]
        findings.append(f"In {name!r}, some rows have few counterparts in the other sample.")
    if findings:
        each = zip(overlap.effective_rows[:, -1], info.census.scored, table.labels, strict=True)
        sizes = " and ".join(f"{size:,.0f} of {count:,} ({label})" for size, count, label in each)
        notes.warn(
            f"Poor overlap. {' '.join(findings)} There the result rests on extrapolation."
            f" {counted(int(overlap.clipped_rows), 'row')} had a weight clipped (clip={clip:g}),"
            f" and the effective sample size after reweighting is {sizes}.",
            OverlapWarning,
        )


def _is_discrete(variable: Variable, rows: int) -> bool:
    return variable.levels > 0 or 0 < len(variable.labels) <= min(10, rows / 40)


def lonely_cells(data: Table) -> list[Cell]:
    """Single categories, then pairs of categories that are not lonely by themselves."""
    discrete = [v for v in data.variables if _is_discrete(v, len(data.outcome))]
    pairs = combinations(discrete[:_MOST_CROSSED], 2)
    cells: list[Cell] = []
    lonely: set[str] = set()
    for group in [*((variable,) for variable in discrete), *pairs]:
        counts = _cross_counts(data.is_new, group)
        for sample, *codes in np.argwhere((counts > 0) & (counts[::-1] == 0)):
            parts = [
                f"{variable.name} = {label_text(variable.labels[code])}"
                for variable, code in zip(group, codes, strict=True)
            ]
            if lonely.isdisjoint(parts):
                cells.append(
                    Cell(", ".join(parts), data.labels[sample], int(counts[sample, *codes]))
                )
                lonely.update(parts if len(group) == 1 else ())
    return sorted(cells, key=lambda cell: (cell.cell not in lonely, -cell.rows))


def _cross_counts(is_new: NDArray, group: tuple[Variable, ...]) -> NDArray[np.intp]:
    shape = (2, *(len(variable.labels) for variable in group))
    codes = [variable.codes for variable in group if variable.codes is not None]
    flat = np.ravel_multi_index([is_new.astype(np.intp), *codes], shape)
    return np.bincount(flat, minlength=int(np.prod(shape))).reshape(shape)


def _cell_findings(cells: list[Cell]) -> list[str]:
    if not cells:
        return []
    named = [f"{c.cell} ({counted(c.rows, 'row')}, all {c.only_in})" for c in cells[:_MOST_NAMED]]
    more = f"; and {len(cells) - len(named):,} more in .unmatched" if cells[_MOST_NAMED:] else ""
    return [f"Found in one sample only, {counted(len(cells), 'cell')}: {'; '.join(named)}{more}."]
