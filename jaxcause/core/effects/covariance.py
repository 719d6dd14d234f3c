"""The covariance of the coefficients, from one more pass over the rows."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcause.core.device import jit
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
    """`num_exact_rows` have a leverage of 1, so no residual shows their noise.

    HC0 and HC1 compute no leverages, and give an upper bound: the rows with no residual.
    """

    covariance: Square
    dispersion: Float[Array, ""]
    residual_dof: Float[Array, ""]
    num_exact_rows: Float[Array, ""]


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
    zeros: Any = partial(np.zeros, dtype=maps.dtype)  # Constants, so nothing is compiled.
    noise = _Noise(zeros(shape), zeros(shape[0]), zeros(shape[0]))
    power = {"HC2": 1, "HC3": 2}.get(cov)
    for block in blocks:
        noise = _add_noise(noise, block, maps, best, power, family, is_classical)
    return _sandwich(noise, maps, best, num_rows, num_clusters, cov == "HC1", family, is_classical)


@jit(static_argnames=("family", "is_classical"), donate_argnames="noise")
def _add_noise(
    noise: _Noise,
    block: Block,
    maps: Maps,
    best: Optimum,
    power: int | None,
    family: Family,
    is_classical: bool,
) -> _Noise:
    """`power` is that of 1 - leverage, by which HC2 and HC3 divide a squared residual."""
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
            each, is_exact = weights * counts * terms.expected, jnp.array(False)
        elif power is None:
            size = jnp.abs(terms.slope * outcome) + jnp.abs(best.coefficients).sum()
            is_exact = (jnp.abs(terms.score) <= tolerance(size, 0.55) * size) & (counts == 1)
            each = weights * squares
        else:
            room = 1 - weights * terms.curvature * sums.quadratic_form(design, best.leverage_forms)
            is_exact = (room < tolerance(room, 0.5)) & (counts > 0)
            discount = jnp.where(power == 2, room**2, room)
            each = jnp.where(is_exact | (counts == 0), 0, weights * squares / discount)
        return noise._replace(
            meat=noise.meat + sums.cell_moments(design, each, len(maps)),
            num_exact_rows=noise.num_exact_rows + is_exact.sum(dtype=each.dtype),
        )

    return jax.vmap(for_outcome)(noise, block.outcome, block.spread, best)


@jit(static_argnames=("family", "is_classical"))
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
