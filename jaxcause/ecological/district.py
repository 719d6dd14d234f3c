"""One district's calls to the core, on arrays padded to a few shapes."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxcause.core import ecological as core
from jaxcause.core.device import seed_key
from jaxcause.core.padding import bucket_size, pad_rows
from jaxcause.ecological.margins import Counts, Margins

# The core skips most work on padded groups, so two capacities serve nearly every district.
_FEW_GROUPS, _CAPACITY = 128, 1024


@dataclass(frozen=True)
class District:
    margins: Margins
    result: core.Result
    info: core.Info


def fit_district(margins: Margins, settings: core.Settings, seed: int) -> District:
    rows, columns = _padded(margins, settings)
    weights = None if margins.weights is None else pad_rows(margins.weights, len(rows))
    with jax.enable_x64(True):
        result, info = core.estimate(seed_key(seed), rows, columns, settings, weights=weights)
    result = core.Result._make(_trimmed(table, margins) for table in result)
    return District(margins, result, core.Info._make(map(np.asarray, info)))


def group_tables(district: District) -> Counts:
    rows, columns = _padded(district.margins)
    pattern = _grown(np.asarray(district.result.pattern), rows.shape[1], columns.shape[1])
    with jax.enable_x64(True):
        return _trimmed(core.group_tables(pattern, rows, columns), district.margins)


def bounds(margins: Margins, per_group: bool) -> Counts:
    """Lower and upper bounds on the first axis."""
    with jax.enable_x64(True):
        ends = core.cell_bounds(*_padded(margins), per_group=bool(per_group))
    return np.stack([_trimmed(end, margins) for end in ends])


def _padded(margins: Margins, settings: core.Settings | None = None) -> tuple[Counts, Counts]:
    """One fit costs far less than a compilation, and is padded generously. Its draws are not."""
    groups, widths = len(margins.rows), [len(margins.row_names), len(margins.column_names)]
    has_draws = settings is not None and settings.bootstrap > 0
    if not has_draws and max(widths) <= 8:
        widths = [1 << (max(widths) - 1).bit_length()] * 2
    groups = _FEW_GROUPS if has_draws and groups <= _FEW_GROUPS else bucket_size(groups, _CAPACITY)
    return _grown(margins.rows, groups, widths[0]), _grown(margins.columns, groups, widths[1])


def _grown(array: Counts, height: int, width: int) -> Counts:
    grown = np.zeros((height, width))
    grown[: len(array), : array.shape[1]] = array
    return grown


def _trimmed(tables: jax.Array, margins: Margins) -> Counts:
    """A table, or a table for each group, without its padding."""
    shape = (*margins.rows.shape, len(margins.column_names))[-tables.ndim :]
    return np.asarray(tables)[tuple(map(slice, shape))]
