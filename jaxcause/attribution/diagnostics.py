"""The core's diagnostics as refusals and warnings, in the user's names."""

from itertools import combinations
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcause.attribution.encoding import Table, Variable
from jaxcause.attribution.samples import label_text
from jaxcause.core.attribution import Info, Settings
from jaxcause.core.attribution.evaluation import DEFAULT_PERMUTATIONS
from jaxcause.core.attribution.given import Census
from jaxcause.errors import AssumptionWarning, ConvergenceWarning, InputError, Notes, OverlapWarning
from jaxcause.options import counted

_MOST_CROSSED = 20
_MOST_NAMED = 8
_NOTABLE_SHARE = 0.05


class Cell(NamedTuple):
    """A category, or a pair of categories, that only one sample has.

    `is_single` marks a category of one column that the core too takes for categorical.
    """

    cell: str
    only_in: str
    rows: int
    is_single: bool


def refuse_unusable(table: Table, census: Census, settings: Settings, cluster: Any) -> None:
    census = jax.tree.map(np.asarray, census)
    has_one_unit, has_empty_fold, is_all_clipped = census.refusals(settings.clip)
    if census.unmatched.any() and (has_one_unit or has_empty_fold):
        found = _cell_findings([cell for cell in lonely_cells(table) if cell.is_single])
        raise InputError(
            f"{' '.join(found)} That leaves too few rows to compare. Leave that column out, merge"
            ' its labels, or pass unmatched="extrapolate".'
        )
    if has_one_unit:
        clusters = _clusters(census, cluster)
        raise InputError(f"{clusters}, so no error can be estimated. Use finer clusters, or none.")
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


def report(
    table: Table,
    settings: Settings,
    info: Info,
    is_apart: NDArray[np.bool_],
    cluster: Any,
    notes: Notes,
) -> None:
    if is_apart.any():
        found = _cell_findings([cell for cell in lonely_cells(table) if cell.is_single])
        notes.warn(
            f"{' '.join(found)} Nothing says how such rows would be in the other sample, so"
            f" {counted(int(info.census.unmatched.sum()), 'row')} went to (unmatched), and the"
            ' other shares are among the rest. unmatched="extrapolate" predicts them instead.',
            OverlapWarning,
        )
    if info.has_few_clusters:
        clusters = _clusters(info.census, cluster)
        notes.warn(f"{clusters}, so the intervals are likely too narrow.", AssumptionWarning)
    if settings.method != "robust":
        notes.append(
            f"method={settings.method!r} gives no intervals, because its scores ignore the error of"
            " fitting. Use method='robust' for them."
        )
    if info.lacks_cells:
        notes.append(
            'The table has more cells than "auto" has terms, so it leaves some interactions out. If'
            " they are in both the mix and the outcome, the shares can be off by more than their"
            ' errors. For two columns, "quadratic" learners fit every cell.'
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
    _report_overlap(table, info, ~is_apart, settings.clip, notes)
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


def _report_overlap(
    table: Table, info: Info, is_kept: NDArray[np.bool_], clip: float, notes: Notes
) -> None:
    """One warning for all the findings."""
    findings, overlap = _cell_findings(lonely_cells(table, is_kept)), info.overlap
    for column, sample in np.argwhere(info.census.outside.T):
        if not _is_discrete(variable := table.columns[column], table.copies.sum()):
            findings.append(
                f"In {variable.name!r}, {info.census.outside[sample, column]:.0%} of the sample"
                f" {table.labels[sample]!r} lies outside the other's range."
            )
    if overlap.thin_block >= 0 or (overlap.clipped.any() and not findings):
        block = overlap.thin_block if overlap.thin_block >= 0 else (overlap.clipped > 0).argmax()
        name, _ = table.model.blocks[int(block)]
        findings.append(f"In {name!r}, some rows have few counterparts in the other sample.")
    unreached = f"{100 * info.unreached:.3g}% of one sample is out of the other's reach"
    if info.is_withheld:
        findings.append(f"{unreached}, so the shares have no intervals.")
    elif info.unreached:
        is_notable = findings or info.unreached > _NOTABLE_SHARE
        (findings if is_notable else notes).append(f"{unreached}, which widens the intervals.")
    if findings:
        each = zip(overlap.effective_rows[:, -1], info.census.scored, table.labels, strict=True)
        sizes = " and ".join(f"{size:,.0f} of {count:,} ({label})" for size, count, label in each)
        notes.warn(
            f"Poor overlap. {' '.join(findings)} There the result rests on extrapolation."
            f" {counted(int(overlap.clipped_rows), 'row')} had a weight clipped (clip={clip:g}),"
            f" and the effective sample size after reweighting is {sizes}.",
            OverlapWarning,
        )


def _is_discrete(variable: Variable, rows: float) -> bool:
    return variable.levels > 0 or 0 < len(variable.labels) <= min(10, rows / 40)


def lonely_cells(data: Table, is_kept: NDArray[np.bool_] | bool = True) -> list[Cell]:
    """Single categories, then pairs of categories that are not lonely by themselves."""
    if not (coded := [each for each in data.columns if each.labels]):
        return []
    copies = data.copies * is_kept
    rows = copies.sum()
    discrete = [each for each in coded if _is_discrete(each, rows)]
    pairs = combinations(discrete[:_MOST_CROSSED], 2)
    cells: list[Cell] = []
    lonely: set[str] = set()
    for group in [*((variable,) for variable in discrete), *pairs]:
        counts = _cross_counts(data.is_new, copies, group)
        for sample, *codes in np.argwhere((counts > 0) & (counts[::-1] == 0)):
            parts = [
                f"{variable.name} = {label_text(variable.labels[code])}"
                for variable, code in zip(group, codes, strict=True)
            ]
            if lonely.isdisjoint(parts):
                is_single, count = len(group) == 1 and group[0].levels > 0, counts[sample, *codes]
                cells.append(Cell(", ".join(parts), data.labels[sample], int(count), is_single))
                lonely.update(parts if len(group) == 1 else ())
    return sorted(cells, key=lambda cell: (cell.cell not in lonely, -cell.rows))


def _cross_counts(is_new: NDArray, copies: NDArray, group: tuple[Variable, ...]) -> NDArray:
    shape = (2, *(len(variable.labels) for variable in group))
    codes = [variable.codes for variable in group if variable.codes is not None]
    flat = np.ravel_multi_index([is_new.astype(np.intp), *codes], shape)
    return np.bincount(flat, copies, minlength=int(np.prod(shape))).reshape(shape)


def _cell_findings(cells: list[Cell]) -> list[str]:
    if not cells:
        return []
    named = [f"{c.cell} ({counted(c.rows, 'row')}, all {c.only_in})" for c in cells[:_MOST_NAMED]]
    more = f"; and {len(cells) - len(named):,} more in .unmatched" if cells[_MOST_NAMED:] else ""
    return [f"Found in one sample only, {counted(len(cells), 'cell')}: {'; '.join(named)}{more}."]
