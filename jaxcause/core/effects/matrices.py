"""The estimators on plain matrices, for use under `jit` and `vmap`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.device import jit
from jaxcause.core.effects.basis import centred_maps, rotation
from jaxcause.core.effects.design import Block, Design, PerColumn, PerRow, Square, cell_moments
from jaxcause.core.effects.families import GAUSSIAN, Family
from jaxcause.core.effects.fitting import first_fit, fit_blocks, survey
from jaxcause.core.effects.shrinkage import Shrinkage
from jaxcause.core.effects.vectors import Contrast, add_baselines, baselines_from


class Model(NamedTuple):
    """A redundant column has a coefficient of zero, and `rank` counts the others."""

    coefficients: PerColumn
    covariance: Square
    rank: Int[Array, ""]
    is_converged: Bool[Array, ""]
    is_separated: Bool[Array, ""]


@jit(static_argnames=("family", "cov", "num_clusters"))
def fit_model(
    matrix: Float[Array, "row column"],
    outcome: PerRow,
    *,
    weights: PerRow | None = None,
    counts: PerRow | None = None,
    offset: PerRow | None = None,
    clusters: Int[Array, " row"] | None = None,
    num_clusters: int | None = None,
    family: Family = GAUSSIAN,
    cov: str = "HC1",
    shrinkage: Shrinkage | None = None,
) -> Model:
    """Fit one outcome. `clusters` are numbered from 0 to `num_clusters` - 1."""
    if (clusters is None) != (num_clusters is None):
        raise ValueError("clusters and num_clusters go together.")
    one, cells = jnp.ones(len(matrix), matrix.dtype), jnp.zeros(len(matrix), jnp.int32)
    weights, counts = one if weights is None else weights, one if counts is None else counts
    features = jnp.concatenate([one[None], matrix.T])
    center = jnp.average(features, 1, weights * counts).at[0].set(0)
    features -= center[:, None]
    turn = rotation(cell_moments(Design(features, cells), weights * counts, 1))
    maps = jnp.eye(len(features), dtype=matrix.dtype)[None, :, 1:]
    maps = turn.inverse @ centred_maps(maps, center)
    block = Block(
        Design(turn.matrix @ features, cells),
        outcome.astype(matrix.dtype)[None],
        0 * one[None],
        counts,
        weights,
        0 * one if offset is None else offset,
        cells if clusters is None else clusters,
    )
    found = survey([block], 1, family)

    fit = fit_blocks(
        [block],
        maps,
        found,
        first_fit(found, maps),
        family=family,
        cov=cov,
        num_clusters=num_clusters,
        shrinkage=shrinkage,
    )
    basis = fit.basis.matrix
    return Model(
        basis @ fit.coefficients[0],
        basis @ fit.covariance[0] @ basis.T,
        (~fit.is_redundant).sum(),
        fit.is_converged[0],
        fit.is_separated[0],
    )


@jit(static_argnames=("num_groups", "link"))
def baselines(
    matrices: Float[Array, "arm row column"],
    coefficients: PerColumn,
    *,
    weights: PerRow | None = None,
    offset: PerRow | None = None,
    groups: Int[Array, " row"] | None = None,
    num_groups: int = 1,
    link: str = "identity",
) -> Contrast:
    """Mean outcomes by arm and group, given the matrix with every row set to each arm."""
    _, length, width = matrices.shape
    one, cells = jnp.ones(length, matrices.dtype), jnp.zeros(length, jnp.int32)

    def totals(matrix: Array) -> Array:
        return add_baselines(
            jnp.zeros((1, num_groups, width + 2), matrix.dtype),
            Design(matrix.T, cells),
            jnp.eye(width, dtype=matrix.dtype)[None],
            coefficients[None],
            0 * one if offset is None else offset,
            one if weights is None else weights,
            cells if groups is None else groups,
            link,
        )[0]

    return baselines_from(jax.vmap(totals)(matrices), coefficients, link)
