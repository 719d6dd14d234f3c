"""Fits and baselines from plain matrices, for use under `jit` and `vmap`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.checks import SettingError, check_choice
from jaxcause.core.device import jit
from jaxcause.core.effects.basis import centred_maps, rotation
from jaxcause.core.effects.covariance import Clusters, Errors, check_covariance
from jaxcause.core.effects.design import Design, Maps, PerColumn, PerRow, Square, cell_moments
from jaxcause.core.effects.families import GAUSSIAN, INVERSE_LINKS, Family
from jaxcause.core.effects.fitting import Fit, first_fit, fit_blocks, survey
from jaxcause.core.effects.passes import Block, Whole
from jaxcause.core.effects.shrinkage import Prior, Shrinkage
from jaxcause.core.effects.vectors import Contrast, Part, add_baselines, baselines_from
from jaxcause.core.inputs import as_floats


class Model(NamedTuple):
    """A redundant column has a coefficient of zero, and `rank` counts the others."""

    coefficients: PerColumn
    covariance: Square
    rank: Int[Array, ""]
    is_converged: Bool[Array, ""]
    is_separated: Bool[Array, ""]


class Observations(NamedTuple):
    """A `Block`'s fields after its design. None is the plain case."""

    outcome: Float[Array, "outcome row"]
    spread: PerRow | None = None
    counts: PerRow | None = None
    weights: PerRow | None = None
    offset: PerRow | None = None
    clusters: tuple[Int[Array, " row"], ...] = ()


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
        raise SettingError("clusters and num_clusters go together.")
    if not isinstance(family, Family):
        raise SettingError(f"family must be a Family, such as Family('poisson'), not {family!r}.")
    matrix, outcome, counts, weights, offset = as_floats(matrix, outcome, counts, weights, offset)
    ways = () if clusters is None else (clusters.astype(jnp.int32),)
    block, maps, _ = block_of(
        matrix, Observations(outcome[None], None, counts, weights, offset, ways)
    )
    occupied = None if num_clusters is None else Clusters(num_clusters, (int(num_clusters),))
    errors = Errors(check_covariance(cov, len(ways)), occupied)
    fit = fit_block(block, maps, Family(*family), errors, shrinkage)
    basis = fit.basis.matrix
    return Model(
        basis @ fit.coefficients[0],
        basis @ fit.noise.covariance[0] @ basis.T,
        (~fit.is_redundant).sum(),
        fit.is_converged[0],
        fit.is_separated[0],
    )


def block_of(
    matrix: Float[Array, "row column"], rows: Observations
) -> tuple[Block, Maps, PerColumn]:
    """All rows as a block of centred features, their maps, and the centre."""
    counts, weights = (_filled(each, 1, matrix) for each in (rows.counts, rows.weights))
    sizes = weights * counts
    center = sizes @ matrix / sizes.sum()
    design, maps = centred(matrix, center)
    spread = jnp.broadcast_to(_filled(rows.spread, 0, matrix)[None], rows.outcome.shape)
    offset = _filled(rows.offset, 0, matrix)
    return Block(design, rows.outcome, spread, counts, weights, offset, rows.clusters), maps, center


def fit_block(
    block: Block, maps: Maps, family: Family, errors: Errors, shrinkage: Shrinkage | None = None
) -> Fit:
    """Of a block with one cell. Its features are rotated meanwhile, which costs no digits."""
    design = block.design
    turn = rotation(cell_moments(design, block.weights * block.counts, 1))
    turned = design._replace(features=(design.features.T @ turn.matrix.T).T)
    blocks, inner = Whole(block._replace(design=turned)), turn.inverse @ maps
    found = survey(blocks, inner, len(block.outcome), family)
    start, shrinkage = first_fit(found, inner), _typed(shrinkage, maps)
    fit = fit_blocks(blocks, inner, found, start, family, errors, shrinkage)
    return fit._replace(maps=maps @ fit.basis.matrix)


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
    check_choice("link", link, list(INVERSE_LINKS))
    matrices, coefficients, weights, offset = as_floats(matrices, coefficients, weights, offset)

    def for_arm(matrix: Array) -> Array:
        part, maps = plain_part(matrix, weights, offset, groups)
        zeros = jnp.zeros((1, num_groups, len(coefficients) + 2), matrix.dtype)
        return add_baselines(zeros, part, maps, coefficients[None], link)[0]

    return baselines_from(jax.vmap(for_arm)(matrices), coefficients, link)


def plain_part(
    matrix: Float[Array, "row column"],
    weights: PerRow | None,
    offset: PerRow | None,
    groups: Int[Array, " row"] | None,
) -> tuple[Part, Maps]:
    design, maps = centred(matrix, jnp.zeros_like(matrix[0]))
    columns = _filled(offset, 0, matrix), _filled(weights, 1, matrix)
    return Part(design, *columns, _filled(groups, 0, matrix, jnp.int32)), maps


def centred(matrix: Float[Array, "row column"], center: PerColumn) -> tuple[Design, Maps]:
    """The constant and the centred columns, with the maps that give the matrix back."""
    features = jnp.pad(matrix - center[None], ((0, 0), (1, 0)), constant_values=1).T
    maps = jnp.eye(len(features), dtype=matrix.dtype)[None, :, 1:]
    cells = jnp.zeros(len(matrix), jnp.int32)
    return Design(features, cells), centred_maps(maps, jnp.pad(center, (1, 0)))


def _filled(values: Array | None, usual: int, matrix: Array, dtype: type | None = None) -> Array:
    values = jnp.full(len(matrix), usual) if values is None else values
    return values.astype(dtype or matrix.dtype)


def _typed(shrinkage: Shrinkage | None, like: Array) -> Shrinkage | None:
    if isinstance(shrinkage, Prior):
        return Prior(*(jnp.asarray(field, like.dtype) for field in shrinkage))
    return shrinkage and shrinkage._replace(is_free=jnp.asarray(shrinkage.is_free, bool))
