"""The covariance of the coefficients, from one more pass over the rows."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcause.core.checks import SettingError, check_choice
from jaxcause.core.device import jit
from jaxcause.core.effects import design as sums
from jaxcause.core.effects.design import (
    Design,
    Maps,
    Mask,
    PerColumn,
    Square,
    each_outcome,
    tolerance,
)
from jaxcause.core.effects.families import Family
from jaxcause.core.effects.passes import Block, Blocks, Whole, add_up
from jaxcause.core.effects.shrinkage import Penalty
from jaxcause.core.gram import factorise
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


class Sandwich(NamedTuple):
    """`num_exact_rows` have a leverage of 1, so no residual shows their noise."""

    covariance: Square
    dispersion: Float[Array, ""]
    residual_dof: Float[Array, ""]
    num_exact_rows: Float[Array, ""]


class _Noise(NamedTuple):
    meat: sums.Moments | Float[Array, "cluster column"]
    squares: Float[Array, ""]
    num_exact_rows: Float[Array, ""]


class Clusters(NamedTuple):
    """How many clusters hold rows, and a bound on their numbers, which start from 0."""

    occupied: Array | int
    bound: int


def check_covariance(cov: str, is_clustered: bool) -> str:
    check_choice("cov", cov, COVARIANCES)
    if is_clustered and cov not in ("HC0", "HC1"):
        raise SettingError(
            f"cov={cov!r} has no clustered form here. With cluster=, use 'HC1' (corrected for the"
            " number of clusters) or 'HC0'."
        )
    return cov


def optimum(
    coefficients: PerColumn, information: Square, penalty: Penalty, maps: Maps, is_kept: Mask
) -> Optimum:
    is_active = is_kept & penalty.is_active(coefficients)
    bread = factorise(information, is_active, penalty.square).inverse()
    return Optimum(
        coefficients, information, is_active, penalty.square, bread, maps @ bread @ maps.mT
    )


def sandwich(
    blocks: Blocks,
    maps: Maps,
    best: Optimum,
    num_rows: Float[Array, ""],
    family: Family,
    cov: str,
    clusters: Clusters | None,
) -> Sandwich:
    """Its bread is the observed information, and the expected one if `cov` is classical."""
    kind: dict[str, Any] = {"family": family, "is_classical": cov == "classical"}
    shape = best.leverage_forms.shape
    if clusters is not None:
        shape = (shape[0], bucket_size(clusters.bound), maps.shape[-1])

    def noise_with(power: int | None) -> _Noise:
        # A stream's zeros are NumPy's, so that nothing is compiled for them.
        zeros: Any = partial(jnp.zeros if isinstance(blocks, Whole) else np.zeros, dtype=maps.dtype)
        add = partial(_add_noise, maps=maps, best=best, power=power, **kind)
        return add_up(add, _Noise(zeros(shape), zeros(shape[0]), zeros(shape[0])), blocks)

    noise = noise_with({"HC2": 1, "HC3": 2}.get(cov))
    # HC0 and HC1 count the rows with no residual, which may be chance. The leverages tell.
    is_bound = cov in ("HC0", "HC1") and clusters is None
    if is_bound and (isinstance(blocks, Whole) or np.asarray(noise.num_exact_rows).any()):
        noise = noise._replace(num_exact_rows=noise_with(1).num_exact_rows)
    num_clusters = None if clusters is None else clusters.occupied
    return _sandwich(noise, maps, best, num_rows, num_clusters, cov == "HC1", **kind)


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
    num_clusters: Array | int | None,
    is_corrected: bool,
    family: Family,
    is_classical: bool,
) -> Sandwich:
    def for_outcome(noise: _Noise, best: Optimum) -> Sandwich:
        dof = num_rows - best.is_active.sum(dtype=maps.dtype) + jnp.diag(best.bread) @ best.ridge
        dispersion = noise.squares / dof if family.has_dispersion else jnp.ones_like(dof)
        if num_clusters is None:
            meat, correction = sums.gram(noise.meat, maps), num_rows / dof
        else:
            meat = noise.meat.T @ noise.meat
            correction = (num_rows - 1) / dof * num_clusters / (num_clusters - 1)
        if is_classical:
            bread, factor = factorise(meat, best.is_active, best.ridge).inverse(), dispersion
        else:
            bread, factor = best.bread, jnp.where(is_corrected, correction, 1)
        return Sandwich(factor * bread @ meat @ bread, dispersion, dof, noise.num_exact_rows)

    return each_outcome(for_outcome, noise, best)
