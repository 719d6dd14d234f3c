"""The two columns in the coordinates that the estimators work in, and a summary of many rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

FEWEST_ROWS = 3
# Columns lie on an exact line if it leaves less than this share of their variance.
LEAST_NOISE = 1e-10
_CELLS = 12
SUMMARY_ROWS = 4 * _CELLS**2


class Rows(NamedTuple):
    """Uncorrelated coordinates of mean 0 and variance 1. Padding has weight 0."""

    points: Float[Array, "2 row"]
    weights: Float[Array, " row"]


class Moments(NamedTuple):
    """How the columns follow from `Rows`: scale * (centre + mixing @ points).

    `size` is the number of rows. `scale` and `centre` are 1 and 0 for standardised data. `sd` is
    always in the caller's units.
    """

    size: Float[Array, ""]
    mixing: Float[Array, "2 2"]
    centre: Float[Array, " 2"]
    scale: Float[Array, " 2"]
    sd: Float[Array, " 2"]


def whiten(
    pair: Float[Array, "row 2"], weights: Float[Array, " row"], standardize: Bool[Array, ""] | bool
) -> tuple[Rows, Moments]:
    """Standardise the first column (divisor n), and the second's residual on it."""
    count = weights.sum()
    mean = weights @ pair / count
    centred = jnp.where(weights[:, None] > 0, pair - mean, 0)
    sd = jnp.sqrt(weights @ centred**2 / count)
    first, second = (centred / sd).T
    correlation = weights @ (first * second) / count
    residual = second - correlation * first
    residual_sd = jnp.sqrt(weights @ residual**2 / count)
    mixing = jnp.array([[1, 0], [correlation, residual_sd]], pair.dtype)
    centre, scale = jnp.where(standardize, 0, mean / sd), jnp.where(standardize, 1, sd)
    rows = Rows(jnp.stack([first, residual / residual_sd]), weights)
    return rows, Moments(count, mixing, centre, scale, sd)


def used_first(rows: Rows, length: int) -> Rows:
    """The first `length` rows that have weight, then padding, whose blocks are skipped."""
    (used,) = jnp.nonzero(rows.weights, size=length, fill_value=len(rows.weights))
    return Rows(*(jnp.take(part, used, axis=-1, fill_value=0) for part in rows))


def summarise(rows: Rows) -> Rows:
    """Four points for each cell of a grid, with the cell's weight, mean and covariance.

    A sum of any function that is nearly quadratic within cells comes out nearly the same.
    """
    edges = jnp.arcsinh(rows.points) * (_CELLS / 4.5) + _CELLS / 2
    column, line = jnp.clip(jnp.floor(edges), 0, _CELLS - 1).astype(int)
    cell = column * _CELLS + line

    def totals(values: Float[Array, "part row"]) -> Float[Array, "part cell"]:
        empty = jnp.zeros((len(values), _CELLS**2), values.dtype)
        return empty.at[:, cell].add(values * rows.weights)

    (weight,) = totals(jnp.ones_like(rows.weights)[None])
    divisor = jnp.where(weight > 0, weight, 1)
    mean = totals(rows.points) / divisor
    u, v = rows.points - mean[:, cell]
    uu, uv, vv = totals(jnp.stack([u * u, u * v, v * v])) / divisor
    slope = uv / jnp.where(uu > 0, uu, 1)
    along = jnp.sqrt(uu) * jnp.stack([jnp.ones_like(slope), slope])
    across = jnp.stack([jnp.zeros_like(slope), jnp.sqrt(jnp.maximum(vv - slope * uv, 0))])
    corners = [mean + s * along + t * across for s in (-1, 1) for t in (-1, 1)]
    return Rows(jnp.concatenate(corners, axis=1), jnp.tile(weight / 4, 4))
