"""Medani's repair of a table of counts, some of which are negative."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcause.core.ecological.margins import Table, divide

_MOST_TURNS = 5000


def spread_negatives(
    counts: Table, row_totals: Float[Array, " row"], column_totals: Float[Array, " column"]
) -> Table:
    """Set negative counts to zero, and spread the differences from the totals over the others.

    A row's difference goes to its cells in proportion to their columns' totals, and then a
    column's in proportion to the rows'. The turns go on until the totals are met, if they can be.
    """
    tolerance = jnp.finfo(counts.dtype).eps ** 0.75 * row_totals.sum()
    State = tuple[Table, Int[Array, ""]]

    def along_rows(table: Array, totals: Array, proportions: Array) -> Array:
        parts = jnp.where(table > 0, proportions[None], 0)
        each = divide(totals - table.sum(axis=1), parts.sum(axis=1))
        return jnp.maximum(table + parts * each[:, None], 0)

    def turn(state: State) -> State:
        table = along_rows(state[0], row_totals, column_totals)
        return along_rows(table.T, column_totals, row_totals).T, state[1] + 1

    def is_unmet(state: State) -> Array:
        gaps = jnp.append(state[0].sum(axis=1) - row_totals, state[0].sum(axis=0) - column_totals)
        return (jnp.abs(gaps).max() > tolerance) & (state[1] < _MOST_TURNS)

    return jax.lax.while_loop(is_unmet, turn, (jnp.maximum(counts, 0), jnp.array(0)))[0]
