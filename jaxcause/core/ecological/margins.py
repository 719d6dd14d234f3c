"""What the margins alone say: bounds on the cells, and tables that meet them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.device import jit
from jaxcause.core.inputs import as_floats

Rows = Float[Array, "group row"]
Columns = Float[Array, "group column"]
PerGroup = Float[Array, " group"]
Table = Float[Array, "row column"]
GroupTables = Float[Array, "group row column"]


class Fit(NamedTuple):
    """P(column | row), with zeros for an empty row, and how the iteration ended.

    `pattern` has the odds ratios of the groups' own tables: see `group_tables`. `residual` is
    what the method's stopping rule looks at. Only Deming's method can find the margins unreachable.
    """

    probabilities: Table
    pattern: Table
    is_converged: Bool[Array, ""]
    is_reachable: Bool[Array, ""]
    residual: Float[Array, ""]
    steps: Int[Array, ""]


def divide(numerator: Array, denominator: Array) -> Array:
    """A ratio that is zero for an empty group or category."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)


@jit
def count_bounds(rows: Rows, columns: Columns) -> tuple[GroupTables, GroupTables]:
    """Duncan and Davis's least and greatest count in each cell of each group."""
    rows, columns = as_floats(rows, columns)
    row, column = rows[:, :, None], columns[:, None, :]
    upper = jnp.minimum(row, column)
    return jnp.clip(row + column - rows.sum(axis=1)[:, None, None], 0, upper), upper


@jit
def probability_bounds(rows: Rows, columns: Columns) -> tuple[Table, Table]:
    """The least and greatest P(column | row) over all groups, whatever the model."""
    lower, upper = count_bounds(rows, columns)
    totals = rows.sum(axis=0)[:, None]
    return divide(lower.sum(axis=0), totals), jnp.minimum(divide(upper.sum(axis=0), totals), 1)


@jit(static_argnames="per_group")
def cell_bounds(rows: Rows, columns: Columns, per_group: bool = False) -> tuple[Array, Array]:
    """`probability_bounds`, overall or in each group. A row with no members may be anything."""
    if per_group:
        return jax.vmap(cell_bounds)(rows[:, None], columns[:, None])
    lower, upper = probability_bounds(rows, columns)
    return lower, jnp.where(rows.any(axis=0)[:, None], upper, 1)
