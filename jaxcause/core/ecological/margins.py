"""What the margins alone say: bounds on the cells, and tables that meet them."""

from functools import partial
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
Mask = Bool[Array, "row column"]
Weights = Float[Array, " group"] | Float[Array, "group group"]
Covariates = Float[Array, "group covariate"]
GroupTables = Float[Array, "group row column"]


class Fit(NamedTuple):
    """P(column | row), with zeros for an empty row, and how the iteration ended.

    `pattern` has the odds ratios of the groups' own tables: see `group_tables`. `residual` is
    what the method's stopping rule looks at. Only a method that sets cells to zero can find the
    margins unreachable.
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


def independence(rows: Rows, columns: Columns, impossible: Mask | None = None) -> Table:
    """Each cell's share of all members, if rows and columns were unrelated. Zero if impossible."""
    shares = jnp.outer(rows.sum(axis=0) / rows.sum(), columns.sum(axis=0) / rows.sum())
    return shares if impossible is None else jnp.where(impossible, 0, shares)


@jit
def count_bounds(
    rows: Rows, columns: Columns, impossible: Mask | None = None
) -> tuple[GroupTables, GroupTables]:
    """Duncan and Davis's least and greatest count in each cell of each group.

    With `impossible` cells they are tighter, though not always the tightest.
    """
    rows, columns = as_floats(rows, columns)
    row, column = rows[:, :, None], columns[:, None, :]
    upper = jnp.minimum(row, column)
    lower = jnp.clip(row + column - rows.sum(axis=1)[:, None, None], 0, upper)
    if impossible is None:
        return lower, upper

    def left_by_others(cells: GroupTables) -> tuple[GroupTables, GroupTables]:
        across, down = (cells.sum(axis=axis, keepdims=True) - cells for axis in (2, 1))
        return row - across, column - down

    upper = jnp.where(impossible[None], 0, upper)
    lower = jnp.clip(jnp.maximum(*left_by_others(upper)), 0, upper)
    return lower, jnp.clip(jnp.minimum(*left_by_others(lower)), lower, upper)


@jit
def probability_bounds(
    rows: Rows, columns: Columns, impossible: Mask | None = None
) -> tuple[Table, Table]:
    """The least and greatest P(column | row) over all groups, whatever the model."""
    lower, upper = count_bounds(rows, columns, impossible)
    totals = rows.sum(axis=0)[:, None]
    return divide(lower.sum(axis=0), totals), jnp.minimum(divide(upper.sum(axis=0), totals), 1)


@jit(static_argnames="per_group")
def cell_bounds(
    rows: Rows, columns: Columns, per_group: bool = False, impossible: Mask | None = None
) -> tuple[Array, Array]:
    """`probability_bounds`, overall or in each group. A row with no members may be anything."""
    if per_group:
        each = partial(cell_bounds, impossible=impossible)
        return jax.vmap(each)(rows[:, None], columns[:, None])
    lower, upper = probability_bounds(rows, columns, impossible)
    return lower, jnp.where(rows.any(axis=0)[:, None], upper, 1)
