"""Later questions of a fit, answered from its draws."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.device import jit
from jaxcause.core.ecological.estimator import Info, Result, Settings
from jaxcause.core.ecological.intervals import summarise
from jaxcause.core.ecological.margins import Columns, Mask, Rows, count_bounds, divide
from jaxcause.core.inputs import as_floats


class Bounded(NamedTuple):
    """Estimates, and the bounds that hold whatever the model."""

    estimate: Float[Array, "*which"]
    std_error: Float[Array, "*which"]
    ci_low: Float[Array, "*which"]
    ci_high: Float[Array, "*which"]
    p_value: Float[Array, "*which"]
    lower: Float[Array, "*which"]
    upper: Float[Array, "*which"]


@jit
def contrast(
    result: Result,
    info: Info,
    first: Int[Array, ""] | int,
    second: Int[Array, ""] | int,
    settings: Settings = Settings(),  # noqa: B008
) -> Bounded:
    """For each column, row `first`'s probability less row `second`'s, tested against zero."""
    gap = result.estimate[first] - result.estimate[second]
    draws = info.draws[:, first] - info.draws[:, second]
    found = summarise(gap, draws, 0.0, settings.level, settings.interval)
    ends = result.lower[first] - result.upper[second], result.upper[first] - result.lower[second]
    return Bounded._make([*found[:5], *ends])


@jit
def among(
    result: Result,
    info: Info,
    rows: Rows,
    columns: Columns,
    is_chosen: Bool[Array, " column"],
    settings: Settings = Settings(),  # noqa: B008
    *,
    impossible: Mask | None = None,
) -> Bounded:
    """P(column | row) among the chosen columns, tested against the column's share among them.

    Other columns get zero. A row with no estimated members in the chosen ones gets NaN.
    """
    rows, columns = as_floats(rows, columns)

    def chosen(cells: Array) -> Array:
        return jnp.where(jnp.broadcast_to(is_chosen, cells.shape), cells, 0)

    def shares(cells: Array) -> Array:
        total = chosen(cells).sum(axis=-1, keepdims=True)
        return jnp.where(total > 0, divide(chosen(cells), total), jnp.nan)

    overall = shares(columns.sum(axis=0, keepdims=True))
    found = summarise(
        shares(result.estimate), shares(info.draws), overall, settings.level, settings.interval
    )

    def with_others(own: Array, other: Array) -> tuple[Array, Array]:
        """Two limits on the other chosen cells of a row, when one cell is at its `own` bound."""
        unchosen = (own - chosen(own)).sum(axis=2, keepdims=True)
        others = chosen(other).sum(axis=2, keepdims=True) - chosen(other)
        return others, rows[:, :, None] - own - unchosen

    least, most = count_bounds(rows, columns, impossible)
    most_others = jnp.minimum(*with_others(least, most)).sum(axis=0)
    least_others = jnp.maximum(*with_others(most, least)).sum(axis=0)
    least, most = chosen(least.sum(axis=0)), chosen(most.sum(axis=0))
    lower = jnp.where(most_others > 0, divide(least, least + most_others), most > 0)
    return Bounded._make([*found[:5], lower, divide(most, most + least_others)])
