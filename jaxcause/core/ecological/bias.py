"""Aggregation bias: part of an association between groups may not be there within them.

Where a group's make-up moves the log odds of all its rows, the margins show an association that no
group's own table has. `context` is that part of the fitted log odds ratios: 0 if behaviour depends
on the row alone, and 1 if it depends on the group alone, as in Freedman's neighbourhood model.
The rest is fitted to each group's margins, so groups that are nearly pure hold the cells in place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcause.core.device import jit
from jaxcause.core.ecological.directions import Tuning
from jaxcause.core.ecological.margins import Columns, Mask, Rows, Table, divide
from jaxcause.core.ecological.tables import total_table
from jaxcause.core.inputs import as_floats

# A least-squares zero has no log odds, and counts as this part of its share under independence.
_LEAST_RATIO = 0.05


class Association(NamedTuple):
    """The fitted pattern is `independence * exp(log_odds)`, but for its margins.

    `neighbourhood` is the probability that the context is 1, and so also the context's mean.
    """

    independence: Table
    log_odds: Table
    neighbourhood: Float[Array, ""]

    @classmethod
    def of(
        cls, pattern: Table, independence: Table, neighbourhood: Float[Array, ""]
    ) -> "Association":
        is_live = independence > 0
        log_odds = jnp.log(jnp.where(is_live, divide(pattern, independence), 1))
        for axis in (0, 1):
            total = (independence * log_odds).sum(axis, keepdims=True)
            log_odds -= divide(total, independence.sum(axis, keepdims=True))
        return cls(independence, jnp.where(is_live, log_odds, 0), neighbourhood)

    def shift(self) -> Table:
        """What the mean context adds to the log odds."""
        return -self.neighbourhood * self.log_odds

    def draw_shift(
        self, key: PRNGKeyArray, place: Float[Array, ""], counts: Table, tuning: Tuning
    ) -> Table:
        """What a draw of the bias adds. The context is at its quantile `place`.

        Each cell also moves on its own, and a cell of few `counts` by chance as well.
        """
        quantile = jnp.minimum(place.astype(counts.dtype) / (1 - self.neighbourhood), 1)
        context = jnp.minimum(tuning.context_sd * ndtri(quantile), 1)
        spread = jnp.sqrt(tuning.cell_sd**2 + 1 / jnp.maximum(counts, 1))
        return spread * cell_noise(key, self.independence > 0) - context * self.log_odds


def cell_noise(key: PRNGKeyArray, is_live: Mask) -> Table:
    """Standard normal. Neither empty categories nor the float type change a cell's draw."""
    noise = jax.random.normal(key, (is_live.size,), jnp.float32)[is_live.cumsum() - 1]
    return noise.reshape(is_live.shape) * is_live


def off_zero(probabilities: Table, independence: Table) -> Table:
    """A pattern with nearly the odds ratios of a least-squares fit, and no zeros of its own."""
    shares = probabilities * independence.sum(axis=1, keepdims=True)
    return jnp.maximum(shares, _LEAST_RATIO * independence)


@jit
def sensitivity(
    association: Association,
    rows: Rows,
    columns: Columns,
    contexts: Float[Array, " context"],
    impossible: Mask | None = None,
) -> Float[Array, "context row column"]:
    """P(column | row) at each context, from `info.association`.

    An empty row gets NaN, and so does a context at which the margins cannot be met.
    """
    rows, columns, contexts = as_floats(rows, columns, contexts)

    def at(context: Float[Array, ""]) -> Table:
        pattern = association.independence * jnp.exp((1 - context) * association.log_odds)
        cells, is_met = total_table(pattern, rows, columns, impossible)
        return jnp.where(is_met & rows.any(axis=0)[:, None], cells, jnp.nan)

    return jax.lax.map(at, contexts)
