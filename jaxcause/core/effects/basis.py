"""Coordinates in which the design's columns are orthonormal.

X'X squares the condition number, so a timestamp times a treatment would lose most of its digits.
Here products are only ever taken of centred features; the columns are then orthogonalised from a
square root of those moments, which is as accurate as a QR factorisation of the matrix itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxcause.core.device import jit, small_lapack_batches
from jaxcause.core.effects.design import Maps, Moments, Square, tolerance


class Basis(NamedTuple):
    """The formula's coefficients are `matrix @` the coefficients in this basis.

    A column that is not kept is a combination of earlier ones. Its basis vector is that
    combination's error, which is zero on every row: the data say nothing in its direction.
    """

    matrix: Square
    inverse: Square
    is_kept: Bool[Array, " column"]


class Rotation(NamedTuple):
    """`matrix @ features` are uncorrelated, and `inverse @ maps` are their maps."""

    matrix: Float[Array, "feature feature"]
    inverse: Float[Array, "feature feature"]


def centred_maps(maps: Maps, center: Float[Array, " feature"]) -> Maps:
    """The maps of `features - center`, where the first feature is the constant 1."""
    is_constant = np.arange(len(center)) == 0
    return maps + is_constant[None, :, None] * (center @ maps)[:, None, :]


def is_ill_conditioned(moments: Moments) -> Bool[Array, ""]:
    """Whether some features are so alike that they should be rotated and summed again."""
    _, factor = _correlation_factor(moments)
    return ~(jnp.diag(factor).min() > tolerance(moments, 0.18))


@jit
def rotation(moments: Moments) -> Rotation:
    """Triangular, so that a feature that is zero throughout mixes with no other."""
    scale, factor = _correlation_factor(moments)
    return Rotation(solve_triangular(factor, jnp.diag(1 / scale), lower=True), factor.T * scale)


def orthonormal_basis(moments: Moments, maps: Maps, is_free: Bool[Array, " column"]) -> Basis:
    """Gram-Schmidt in the formula's order, which drops the later of two redundant columns.

    Free columns come first. The others are made orthogonal to those and scaled, but not mixed with
    each other, so that a penalty on single coefficients stays one.
    """
    width = maps.shape[-1]
    roots = _square_roots(moments)
    columns = (roots @ maps).reshape(-1, width).T
    # What a column's length would be without cancellation; rounding errors scale with this.
    sizes = jnp.linalg.norm((jnp.abs(roots) @ jnp.abs(maps)).reshape(-1, width), axis=0)
    identity = jnp.eye(width, dtype=maps.dtype)

    def add(done: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        units, vectors = done
        shadow = units @ columns[j]
        rest = columns[j] - shadow @ units
        again = units @ rest
        shadow, rest = shadow + again, rest - again @ units
        length = jnp.linalg.norm(rest)
        is_kept = length > tolerance(maps, 0.57) * sizes[j]
        scale = jnp.where(is_kept, length, jnp.where(sizes[j] > 0, sizes[j], 1))
        units = units.at[j].set(jnp.where(is_kept & is_free[j], rest / scale, 0))
        vectors = vectors.at[j].set((identity[j] - shadow @ vectors) / scale)
        return (units, vectors), (shadow + scale * identity[j], is_kept)

    order = jnp.argsort(~is_free)
    start = (jnp.zeros_like(columns), jnp.zeros_like(identity))
    (_, vectors), (inverse, is_kept) = jax.lax.scan(add, start, order)
    return Basis(vectors.T, identity.at[order].set(inverse).T, is_kept.at[order].set(is_kept))


def _square_roots(moments: Moments) -> Moments:
    """R with R'R = a cell's moments over the total weight, and exact zeros in its null space."""
    scale, correlation = _scaled(moments)
    values, vectors = small_lapack_batches(_eigh)(correlation)
    values = jnp.where(values > tolerance(moments, 0.7) * values[:, -1:], values, 0)
    weight = moments[:, 0, 0].sum()
    return jnp.sqrt(values / weight)[:, :, None] * vectors.mT * scale[:, None, :]


def _eigh(matrices: Moments) -> tuple[Array, Array]:
    return jnp.linalg.eigh(matrices, symmetrize_input=False)


def _correlation_factor(moments: Moments) -> tuple[Array, Array]:
    pooled = moments.sum(0)
    scale, correlation = _scaled(pooled / pooled[0, 0])
    raised = jnp.where(jnp.eye(len(scale), dtype=bool), 1 + tolerance(moments, 0.64), correlation)
    raised = raised.at[0, 0].set(1)  # The constant stays exactly 1.
    return jnp.where(scale > 0, scale, 1), jnp.linalg.cholesky(raised, symmetrize_input=False)


def _scaled(moments: Array) -> tuple[Array, Array]:
    scale = jnp.sqrt(jnp.diagonal(moments, axis1=-2, axis2=-1))
    safe = jnp.where(scale > 0, scale, 1)
    return scale, moments / safe[..., :, None] / safe[..., None, :]
