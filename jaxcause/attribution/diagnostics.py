"""Whether each sample has counterparts in the other, told in the user's names."""

from itertools import combinations
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.attribution.encoding import Variable
from jaxcause.attribution.prepared import Prepared
from jaxcause.attribution.samples import label_text
from jaxcause.core.attribution.ratios import Ratios
from jaxcause.errors import Notes, OverlapWarning
from jaxcause.options import counted

_THIN_SHARE = 0.1
_MOST_CROSSED = 20
_MOST_NAMED = 8


class Cell(NamedTuple):
    """A category, or a pair of categories, that only one sample has."""

    cell: str
    only_in: str
    rows: int


class Overlap(NamedTuple):
    """The weights' diagnostics, and the cells that only one sample has."""

    ratios: Ratios
    cells: list[Cell]

    def table(self, index: pd.Index) -> pd.DataFrame:
        old, new = self.ratios.effective_rows[:, 1:]
        columns = {
            "clipped_rows": self.ratios.clipped,
            "effective_rows_old": old,
            "effective_rows_new": new,
            "largest_weight": self.ratios.largest_weight,
        }
        return pd.DataFrame(columns, index)


def check_overlap(data: Prepared, ratios: Ratios, clip: float, notes: Notes) -> Overlap:
    """Give one warning if overlap is poor."""
    cells = _lonely_cells(data)
    findings = [*_cell_findings(cells), *_range_findings(data)]
    ratios = jax.device_get(ratios)  # Only now, so that the classifiers are fitted meanwhile.
    names = [name for name, _ in data.model.blocks]
    effective, clipped = np.asarray(ratios.effective_rows), np.asarray(ratios.clipped)
    kept = (effective / effective[:, :1]).min(axis=0)
    if kept.min() < _THIN_SHARE or (clipped.any() and not findings):
        culprit = names[int(np.diff(np.log(kept)).argmin())]
        if clipped.any() and kept.min() >= _THIN_SHARE:
            culprit = names[int((clipped > 0).argmax())]
        findings.append(f"In {culprit!r}, some rows have few counterparts in the other sample.")
    if findings:
        counts = np.bincount(data.is_new[data.is_scored])
        sizes = " and ".join(
            f"{size:,.0f} of {count:,} ({label})"
            for size, count, label in zip(effective[:, -1], counts, data.labels, strict=True)
        )
        notes.warn(
            f"Poor overlap. {' '.join(findings)} There the result rests on extrapolation."
            f" {counted(int(ratios.clipped_rows), 'row')} had a weight clipped (clip={clip:g}), and"
            f" the effective sample size after reweighting is {sizes}.",
            OverlapWarning,
        )
    return Overlap(ratios, cells)


def _is_discrete(variable: Variable, rows: int) -> bool:
    return variable.is_categorical or 0 < len(variable.labels) <= min(10, rows / 40)


def _lonely_cells(data: Prepared) -> list[Cell]:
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


def _range_findings(data: Prepared) -> list[str]:
    findings = []
    for variable in data.variables:
        if variable.values is None or _is_discrete(variable, len(data.outcome)):
            continue
        sides = variable.values[~data.is_new], variable.values[data.is_new]
        for label, own, other in zip(data.labels, sides, sides[::-1], strict=True):
            share = np.count_nonzero((own < other.min()) | (own > other.max())) / len(own)
            if share > max(_THIN_SHARE, 10 / len(other)):  # Chance alone gives 2 / len(other).
                findings.append(
                    f"In {variable.name!r}, {share:.0%} of the sample {label!r} lies outside the"
                    " other's range."
                )
    return findings
