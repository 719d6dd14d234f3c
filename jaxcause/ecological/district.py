"""One district's calls to the core, on arrays padded to a few shapes."""

from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcause.core import ecological as core
from jaxcause.core.device import seed_key
from jaxcause.core.padding import bucket_size
from jaxcause.ecological.margins import Counts, Margins

# The core skips most work on padded groups, so two capacities serve nearly every district.
_FEW_GROUPS, _CAPACITY = 128, 1024
_FEW_TERMS = 4


@dataclass(frozen=True)
class District:
    """`result` and `info` keep their padding, for later calls."""

    margins: Margins
    settings: core.Settings
    result: core.Result
    info: core.Info

    def table(self, field: str) -> Counts:
        return trimmed(getattr(self.result, field), self.margins)

    def group_tables(self) -> Counts:
        rows, columns, impossible = _padded(self.margins, self.settings)
        with jax.enable_x64(True):
            tables = core.group_tables(self.result.pattern, rows, columns, impossible)
        return trimmed(tables, self.margins)

    def contrast(self, first: int, second: int) -> Counts:
        """The fields of `core.Bounded` on the first axis."""
        with jax.enable_x64(True):
            found = core.contrast(self.result, self.info, first, second, self.settings)
        return np.array(found)[:, : len(self.margins.column_names)]

    def among(self, chosen: list[int]) -> Counts:
        """The fields of `core.Bounded` on the first axis."""
        rows, columns, impossible = _padded(self.margins, self.settings)
        given = rows, columns, np.isin(np.arange(columns.shape[1]), chosen), self.settings
        with jax.enable_x64(True):
            found = core.among(self.result, self.info, *given, impossible=impossible)
        return np.stack([trimmed(table, self.margins)[:, chosen] for table in found])

    def sensitivity(self, contexts: Counts) -> Counts:
        """The contexts are on the last axis."""
        rows, columns, impossible = _padded(self.margins, self.settings)
        with jax.enable_x64(True):
            found = core.sensitivity(self.info.association, rows, columns, contexts, impossible)
        return np.stack([trimmed(table, self.margins) for table in np.asarray(found)], axis=2)


def fit_district(margins: Margins, settings: core.Settings, seed: int) -> District:
    rows, columns, impossible = _padded(margins, settings)
    weights, covariates = margins.weights, margins.covariates
    if weights is not None:
        weights = np.pad(weights, (0, len(rows) - len(weights)))
    if covariates is not None:
        covariates = _grown(covariates, len(rows), bucket_size(covariates.shape[1], _FEW_TERMS))
    known = {"weights": weights, "covariates": covariates, "impossible": impossible}
    with jax.enable_x64(True):
        found = core.estimate(seed_key(seed), rows, columns, settings, **known)
    return District(margins, settings, *jax.tree.map(np.asarray, found))


def bounds(margins: Margins, per_group: bool) -> Counts:
    """Lower and upper bounds on the first axis."""
    rows, columns, impossible = _padded(margins)
    with jax.enable_x64(True):
        ends = core.cell_bounds(rows, columns, per_group=bool(per_group), impossible=impossible)
    return np.stack([trimmed(end, margins) for end in ends])


def possible_groups(margins: Margins) -> NDArray[np.bool_]:
    with jax.enable_x64(True):
        return np.asarray(core.possible_groups(*_padded(margins)))[: len(margins.rows)]


def _padded(
    margins: Margins, settings: core.Settings | None = None
) -> tuple[Counts, Counts, NDArray[np.bool_] | None]:
    """The rows, the columns and the impossible cells.

    One fit costs far less than a compilation, and is padded generously. Its draws are not.
    """
    groups, widths = len(margins.rows), [len(margins.row_names), len(margins.column_names)]
    has_draws = settings is not None and settings.bootstrap > 0
    if not has_draws and max(widths) <= 8:
        widths = [1 << (max(widths) - 1).bit_length()] * 2
    groups = _FEW_GROUPS if has_draws and groups <= _FEW_GROUPS else bucket_size(groups, _CAPACITY)
    impossible = None if margins.impossible is None else _grown(margins.impossible, *widths)
    rows = _grown(margins.rows, groups, widths[0])
    return rows, _grown(margins.columns, groups, widths[1]), impossible


def _grown(array: NDArray, height: int, width: int) -> NDArray:
    grown = np.zeros((height, width), array.dtype)
    grown[: len(array), : array.shape[1]] = array
    return grown


def trimmed(tables: jax.Array | NDArray, margins: Margins) -> NDArray:
    """A table, or a table for each group, without its padding."""
    shape = (*margins.rows.shape, len(margins.column_names))[-tables.ndim :]
    return np.asarray(tables)[tuple(map(slice, shape))]
