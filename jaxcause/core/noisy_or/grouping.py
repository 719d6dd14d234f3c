"""From rows to cells: the distinct combinations of causes, each with its events and trials."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxcause.core.checks import SettingError
from jaxcause.core.noisy_or.cells import Flags, PerCell, Presence, cell_sums

MAX_FILLED_CELLS = 2**20

# For each variable in turn, how many columns its levels take; None for one column of 0 and 1.
Levels = tuple[int | None, ...]


class Cells(NamedTuple):
    """Those without trials are padding."""

    present: Presence
    events: PerCell
    trials: PerCell


def group_rows(present: Flags, events: PerCell, trials: PerCell) -> Cells:
    """The cells, in as many places as there could be. Those with events come first."""
    rows, causes = present.shape
    present = present != 0
    if 2**causes <= rows:
        table = full_table(present, events, trials, (None,) * causes)
        present, events, trials = cast(Flags, table.present), table.events, table.trials
    else:
        bits = jnp.pad(present, ((0, 0), (0, -causes % 32))).reshape(rows, -1, 32)
        words = (bits * 2 ** np.arange(32, dtype=np.uint32)[None, None]).sum(2, dtype=jnp.uint32)
        *ordered, row = jax.lax.sort((*words.T, jnp.arange(rows)), num_keys=words.shape[1])
        is_new = jnp.diff(jnp.stack(ordered)).any(axis=0)
        cell = jnp.cumsum(jnp.append(False, is_new))
        present = present[jnp.zeros_like(row).at[cell].max(row)]
        events, trials = (jax.ops.segment_sum(each[row], cell, rows) for each in (events, trials))
    before = jnp.cumsum(events > 0)
    place = jnp.where(events > 0, before - 1, before[-1] + jnp.arange(len(events)) - before)
    order = jnp.zeros_like(place).at[place].set(jnp.arange(len(events)))
    return Cells(present[order], events[order], trials[order])


def fill_table(cells: Cells, rate: float, levels: Levels) -> Cells:
    """Every combination of the variables. One that has no rows counts as one trial at `rate`."""
    if (size := math.prod(count or 2 for count in levels)) > MAX_FILLED_CELLS:
        raise SettingError(
            f"fill_empty needs the full table, whose {size:,} cells exceed the limit of"
            f" {MAX_FILLED_CELLS:,}. Leave fill_empty out, or use fewer causes."
        )
    present, events, trials = full_table(*cells, levels)
    return Cells(present, jnp.where(trials > 0, events, rate), jnp.where(trials > 0, trials, 1))


def full_table(present: Presence, events: PerCell, trials: PerCell, levels: Levels) -> Cells:
    """A cell's number has a digit for each variable. Columns past the last are never present."""
    size, columns = 1, []
    for count in levels:
        columns += [(size, count or 2, digit) for digit in (range(count) if count else [1])]
        size *= count or 2
    columns += [(1, 1, 1)] * (present.shape[1] - len(columns))
    stride, radix, digit = np.array(columns).T
    worth = jnp.asarray(np.append(0, stride * digit), events.dtype)
    cell = cell_sums(worth, present).astype(int)
    return Cells(
        jnp.arange(size)[:, None] // stride[None] % radix[None] == digit[None],
        *(jax.ops.segment_sum(each, cell, size) for each in (events, trials)),
    )
