"""Each row's level in each column: its category, or for a number its quantile bin."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcause.core.attribution.columns import Extent
from jaxcause.core.attribution.given import Given, category_codes
from jaxcause.core.device import jit


class Levels(NamedTuple):
    """A bin holds the values up to its edge. Tied edges leave bins empty."""

    codes: Int[Array, "given column"]
    edges: Float[Array, "column bin-1"]


@jit(static_argnames=("levels", "bins"))
def levels_of(given: Given, levels: Sequence[int], bins: int) -> Levels:
    """The bins are those of both samples together. A NaN gets the code after the last bin's."""
    table, weights = given.table, given.masses.sum(axis=0)
    codes = category_codes(table, Extent.of(table, given.is_real), levels)
    edges = jnp.zeros((len(levels), bins - 1), table.dtype)
    if not len(numbers := np.flatnonzero(np.equal(levels, 0))):
        return Levels(codes, edges)
    values = table[:, numbers].T
    order, is_blank = jnp.argsort(values), jnp.isnan(values)
    below = jnp.cumsum(jnp.take_along_axis(weights[None] * ~is_blank, order, 1), axis=1)
    shares = (np.arange(1, bins) / bins).astype(table.dtype) - 64 * jnp.finfo(table.dtype).eps
    places = (below[:, None] < below[:, None, -1:] * shares[None, :, None]).sum(axis=2)
    found = jnp.take_along_axis(values, jnp.take_along_axis(order, places, 1), 1)
    binned = jnp.where(is_blank, bins, (values[..., None] > found[:, None]).sum(axis=2))
    return Levels(
        codes.at[:, numbers].set(binned.T.astype(codes.dtype)), edges.at[numbers].set(found)
    )
