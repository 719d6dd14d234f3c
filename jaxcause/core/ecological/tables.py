"""The table that has a group's own margins and the odds ratios of a pattern.

It is the pattern with each row and column scaled. The rows' scales follow from the columns', whose
logarithms minimise a convex function. Proportional fitting would crawl there when a table is
nearly diagonal, and Newton's method takes a handful of steps.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.device import add_up, jit
from jaxcause.core.ecological.groups import invert, sum_groups
from jaxcause.core.ecological.margins import Columns, GroupTables, Mask, Rows, Table, divide
from jaxcause.core.inputs import as_floats

# A step whose logarithms span less than 1.79 always descends, so none needs to be taken back.
_WIDEST_STEP = 1.5
_MOST_STEPS = 100


class Scales(NamedTuple):
    """What multiplies each row and column of a pattern, and whether the margins were met."""

    of_rows: Float[Array, "row group"]
    of_columns: Float[Array, "column group"]
    is_met: Bool[Array, " group"]


@jit
def group_tables(
    pattern: Table, rows: Rows, columns: Columns, impossible: Mask | None = None
) -> GroupTables:
    """For each group, the table with its own margins and the odds ratios of `pattern`.

    Cells of `pattern` are raised to a millionth of their row, since a zero may be out of reach,
    unless they are `impossible`. A group whose margins cannot be met even so gets NaN.
    """
    pattern, rows, columns = as_floats(pattern, rows, columns)
    pattern = _floored(pattern, impossible)
    of_rows, of_columns, is_met = scale_to_margins(pattern, rows.T, columns.T)
    tables = of_rows.T[:, :, None] * pattern[None] * of_columns.T[:, None]
    return jnp.where(is_met[:, None, None], tables, jnp.nan)


def total_table(
    pattern: Table, rows: Rows, columns: Columns, impossible: Mask | None = None
) -> tuple[Table, Bool[Array, ""]]:
    """P(column | row) in the sum of `group_tables`, and whether every group's margins were met."""
    pattern = _floored(pattern, impossible)

    def block_sums(rows: Array, columns: Array) -> tuple[Table, Int[Array, ""]]:
        scales = scale_to_margins(pattern, rows, columns)
        return scales.of_rows @ scales.of_columns.T, jnp.sum(~scales.is_met)

    products, failures = sum_groups(block_sums, (rows.T, columns.T), pattern.size)
    counts = pattern * products
    return divide(counts, counts.sum(axis=1, keepdims=True)), failures == 0


@jit
def possible_groups(rows: Rows, columns: Columns, impossible: Mask) -> Bool[Array, " group"]:
    """The groups whose margins some table meets with no member in an `impossible` cell."""
    rows, columns = as_floats(rows, columns)
    return scale_to_margins(
        jnp.where(impossible, 0, 1).astype(rows.dtype), rows.T, columns.T
    ).is_met


def scale_to_margins(
    pattern: Table, rows: Float[Array, "row group"], columns: Float[Array, "column group"]
) -> Scales:
    """The rows are always met. The columns are first scaled to the rows' total."""
    eps = float(jnp.finfo(rows.dtype).eps)
    tolerance = max(1e-10, 10 * eps)
    shares, targets = divide(rows, add_up(rows)[None]), divide(columns, add_up(columns)[None])
    pairs = pattern[:, :, None] * pattern[:, None]
    identity = jnp.eye(len(columns), dtype=rows.dtype)[:, :, None]
    State = tuple[Array, Bool[Array, " group"], Int[Array, ""]]

    def per_row(of_columns: Array) -> Array:
        sums = add_up(pattern.T[:, :, None] * of_columns[:, None])
        return divide(jnp.ones_like(sums), sums)

    def per_column(of_rows: Array) -> Array:
        return add_up(pattern[:, :, None] * of_rows[:, None])

    def step(state: State) -> State:
        scale, _, steps = state
        inverse_sums = per_row(scale)
        reached = scale * per_column(shares * inverse_sums)
        gap = targets - reached
        overlap = add_up(pairs[..., None] * (shares * inverse_sums**2)[:, None, None])
        # Scaling all columns alike changes nothing, so the curvature needs a trace of damping.
        curvature = identity * (reached + 20 * eps)[None] - overlap * scale[None] * scale[:, None]
        move = add_up(invert(curvature)[0] * gap[:, None])
        span = reduce(jnp.maximum, move) - reduce(jnp.minimum, move)
        move *= _WIDEST_STEP / jnp.maximum(span, _WIDEST_STEP)[None]
        return scale * jnp.exp(move), ~(reduce(jnp.maximum, jnp.abs(gap)) > tolerance), steps + 1

    start = divide(targets, per_column(shares * per_row(jnp.ones_like(targets))))
    scale, is_met, _ = jax.lax.while_loop(
        lambda state: ~state[1].all() & (state[2] < _MOST_STEPS),
        step,
        (start, jnp.zeros(rows.shape[1], bool), jnp.array(0)),
    )
    return Scales(rows * per_row(scale), scale, is_met & jnp.isfinite(add_up(scale)))


def _floored(pattern: Table, impossible: Mask | None) -> Table:
    pattern = jnp.maximum(pattern, 1e-6 * pattern.sum(axis=1, keepdims=True))
    return pattern if impossible is None else jnp.where(impossible, 0, pattern)
