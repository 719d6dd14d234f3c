"""The covariance of the coefficients, from one more pass over the rows."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcause.core.compiling import quick_jit
from jaxcause.core.effects import design as sums
from jaxcause.core.effects.design import (
    Block,
    Design,
    Maps,
    PerColumn,
    Square,
    each_outcome,
    tolerance,
)
from jaxcause.core.effects.families import Family
from jaxcause.core.effects.shrinkage import Mask, Penalty, solve_on
from jaxcause.core.padding import bucket_size

COVARIANCES = ("HC1", "classical", "HC0", "HC2", "HC3")


class Optimum(NamedTuple):
    """A fit, ready for the last pass. In use, every field has an outcome axis."""

    coefficients: PerColumn
    information: Square
    is_active: Mask
    ridge: PerColumn
    bread: Square
    leverage_forms: sums.Moments


class Uncertainty(NamedTuple):
    covariance: Square
    dispersion: Float[Array, ""]
    residual_dof: Float[Array, ""]
    num_exact_rows: Float[Array, ""]  # Rows with a leverage of 1, whose noise no residual shows.


class _Noise(NamedTuple):
    meat: sums.Moments | Float[Array, "cluster column"]
    squares: Float[Array, ""]
    num_exact_rows: Float[Array, ""]


def optimum(
    coefficients: PerColumn, information: Square, penalty: Penalty, maps: Maps, is_kept: Mask
) -> Optimum:
    is_active = is_kept & penalty.is_active(coefficients)
    bread = _inverse(is_active, information + jnp.diag(penalty.square))
    return Optimum(
        coefficients, information, is_active, penalty.square, bread, maps @ bread @ maps.mT
    )


def uncertainty(
    blocks: Iterable[Block],
    maps: Maps,
    best: Optimum,
    num_rows: Float[Array, ""],
    family: Family,
    cov: str,
    num_clusters: int | None,
) -> Uncertainty:
    """The sandwich. Its bread is the observed information, and the expected one if classical."""
    is_classical = cov == "classical"
    shape = best.leverage_forms.shape
    if num_clusters is not None:
        shape = (shape[0], bucket_size(num_clusters), maps.shape[-1])
    noise = _Noise(*(np.zeros(each, maps.dtype) for each in (shape, shape[0], shape[0])))
    # The robust kinds differ by numbers only, and so share their compiled programs.
    power = {"HC2": 1, "HC3": 2}.get(cov, 0)
    for block in blocks:
        noise = _add_noise(noise, block, maps, best, power, family, is_classical)
    return _sandwich(noise, maps, best, num_rows, num_clusters, cov == "HC1", family, is_classical)


@quick_jit("family", "is_classical", donate="noise")
def _add_noise(
    noise: _Noise,
    block: Block,
    maps: Maps,
    best: Optimum,
    power: int,
    family: Family,
    is_classical: bool,
) -> _Noise:
    design, counts, weights = block.design, block.counts, block.weights

    def for_outcome(noise: _Noise, outcome: Array, spread: Array, best: Optimum) -> _Noise:
        predictor = sums.predict(design, maps, best.coefficients) + block.offset
        terms = family.terms(jnp.where(counts > 0, predictor, 0), outcome)
        squares = weights * (counts * terms.score**2 + spread * terms.slope**2)
        noise = noise._replace(squares=noise.squares + squares.sum())
        if noise.meat.ndim == 2:
            scores = Design(design.features * (weights * counts * terms.score)[None], design.cells)
            return noise._replace(meat=sums.add_to_groups(noise.meat, scores, maps, block.clusters))
        if is_classical:
            each = weights * counts * terms.expected
        else:
            room = 1 - weights * terms.curvature * sums.quadratic_form(design, best.leverage_forms)
            is_exact = (room < tolerance(room, 0.5)) & (counts > 0)
            noise = noise._replace(
                num_exact_rows=noise.num_exact_rows + is_exact.sum(dtype=room.dtype)
            )
            discount = jnp.where(power >= 1, room, 1) * jnp.where(power == 2, room, 1)
            each = jnp.where(is_exact | (counts == 0), 0, weights * squares / discount)
        return noise._replace(meat=noise.meat + sums.cell_moments(design, each, len(maps)))

    return jax.vmap(for_outcome)(noise, block.outcome, block.spread, best)


@quick_jit("family", "is_classical")
def _sandwich(
    noise: _Noise,
    maps: Maps,
    best: Optimum,
    num_rows: Array,
    num_clusters: int | None,
    is_corrected: bool,
    family: Family,
    is_classical: bool,
) -> Uncertainty:
    def for_outcome(noise: _Noise, best: Optimum) -> Uncertainty:
        dof = num_rows - best.is_active.sum(dtype=maps.dtype) + jnp.diag(best.bread) @ best.ridge
        dispersion = noise.squares / dof if family.has_dispersion else jnp.ones_like(dof)
        if num_clusters is None:
            meat, correction = sums.gram(noise.meat, maps), num_rows / dof
        else:
            meat = noise.meat.T @ noise.meat
            correction = (num_rows - 1) / dof * num_clusters / (num_clusters - 1)
        if is_classical:
            bread, factor = _inverse(best.is_active, meat + jnp.diag(best.ridge)), dispersion
        else:
            bread, factor = best.bread, jnp.where(is_corrected, correction, 1)
        return Uncertainty(factor * bread @ meat @ bread, dispersion, dof, noise.num_exact_rows)

    return each_outcome(for_outcome, noise, best)


def _inverse(mask: Mask, matrix: Square) -> Square:
    return solve_on(mask, matrix, jnp.eye(len(mask), dtype=matrix.dtype))
