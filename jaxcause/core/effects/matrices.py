"""Fits and baselines from plain matrices, for use under `jit` and `vmap`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.checks import SettingError, check_choice
from jaxcause.core.device import jit
from jaxcause.core.effects.basis import centred_maps, rotation
from jaxcause.core.effects.covariance import Clusters, check_covariance
from jaxcause.core.effects.design import Design, Maps, PerColumn, PerRow, Square, cell_moments
from jaxcause.core.effects.families import GAUSSIAN, INVERSE_LINKS, Family
from jaxcause.core.effects.fitting import Fit, first_fit, fit_blocks, survey
from jaxcause.core.effects.passes import Block, Whole
from jaxcause.core.effects.shrinkage import Prior, Shrinkage
from jaxcause.core.effects.vectors import Contrast, add_baselines, baselines_from
from jaxcause.core.inputs import as_floats


class Model(NamedTuple):
    """A redundant column has a coefficient of zero, and `rank` counts the others."""

    coefficients: PerColumn
    covariance: Square
    rank: Int[Array, ""]
    is_converged: Bool[Array, ""]
    is_separated: Bool[Array, ""]


class Observations(NamedTuple):
    """A `Block`'s fields after its design, for one outcome. None is the plain case."""

    outcome: PerRow
    spread: PerRow | None = None
    counts: PerRow | None = None
    weights: PerRow | None = None
    offset: PerRow | None = None
    clusters: Int[Array, " row"] | None = None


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
    fit, _ = fit_matrix(
        matrix,
        Observations(outcome, None, counts, weights, offset, clusters),
        Family(*family),
        check_covariance(cov, clusters is not None),
        None if num_clusters is None else Clusters(num_clusters, int(num_clusters)),
        shrinkage,
    )
    basis = fit.basis.matrix
    return Model(
        basis @ fit.coefficients[0],
        basis @ fit.covariance[0] @ basis.T,
        (~fit.is_redundant).sum(),
        fit.is_converged[0],
        fit.is_separated[0],
    )


def fit_matrix(
    matrix: Float[Array, "row column"],
    rows: Observations,
    family: Family,
    cov: str,
    clusters: Clusters | None,
    shrinkage: Shrinkage | None,
) -> tuple[Fit, PerColumn]:
    """The fit, and the centre that it took from each column."""
    counts, weights = (_filled(each, 1, matrix) for each in (rows.counts, rows.weights))
    sizes = weights * counts
    center = sizes @ matrix / sizes.sum()
    design, maps = _centred(matrix, center)
    turn = rotation(cell_moments(design, sizes, 1))
    maps = turn.inverse @ maps
    blocks = Whole(
        Block(
            design._replace(features=(design.features.T @ turn.matrix.T).T),
            rows.outcome[None],
            _filled(rows.spread, 0, matrix)[None],
            counts,
            weights,
            _filled(rows.offset, 0, matrix),
            _filled(rows.clusters, 0, matrix, jnp.int32),
        )
    )
    found = survey(blocks, maps, 1, family)
    start, shrinkage = first_fit(found, maps), _typed(shrinkage, matrix)
    return fit_blocks(blocks, maps, found, start, family, cov, clusters, shrinkage), center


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
    plain = jnp.zeros_like(coefficients), jnp.eye(len(coefficients), dtype=matrices.dtype)
    totals = arm_totals(matrices, *plain, coefficients, weights, offset, groups, num_groups, link)
    return baselines_from(totals, coefficients, link)


def arm_totals(
    matrices: Float[Array, "arm row column"],
    center: PerColumn,
    basis: Square,
    coefficients: PerColumn,
    weights: PerRow | None,
    offset: PerRow | None,
    groups: Int[Array, " row"] | None,
    num_groups: int,
    link: str,
) -> Float[Array, "arm group total"]:
    """The totals of `add_baselines`, in the `basis` that the coefficients have."""

    def for_arm(matrix: Array) -> Array:
        design, maps = _centred(matrix, center)
        return add_baselines(
            jnp.zeros((1, num_groups, len(center) + 2), matrix.dtype),
            design,
            maps @ basis,
            coefficients[None],
            _filled(offset, 0, matrix),
            _filled(weights, 1, matrix),
            _filled(groups, 0, matrix, jnp.int32),
            link,
        )[0]

    return jax.vmap(for_arm)(matrices)


def _centred(matrix: Float[Array, "row column"], center: PerColumn) -> tuple[Design, Maps]:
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
