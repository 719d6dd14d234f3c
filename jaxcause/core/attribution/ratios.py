"""From the classifiers' log odds to each mechanism's density ratio, and the samples' overlap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Float, Int

from jaxcause.core.attribution.rows import Rows
from jaxcause.core.device import jit
from jaxcause.core.learners import apply_calibration, fit_calibration

_THIN_SHARE = 0.1
# A weight is of no use once so few rows of it would stand in for a whole sample.
_FEWEST_STAND_INS, _ALWAYS_USABLE = 30, 20


class Overlap(NamedTuple):
    """How well each sample can stand in for the other.

    `clipped[k]` counts the rows clipped by a classifier that ratio k uses. `effective_rows[t, k]`
    is Kish's size of sample t when it is reweighted to match the other in its first k blocks, and
    `largest_weight` the largest such weight. `thin_block` costs the most of that size if under a
    tenth is left, and is otherwise -1. `unreached` is each sample's mean of that in `Ratios`.
    """

    clipped: Int[Array, " block"]
    clipped_rows: Int[Array, ""]
    effective_rows: Float[Array, "2 block+1"]
    largest_weight: Float[Array, " block"]
    thin_block: Int[Array, ""]
    unreached: Float[Array, " 2"]


class Ratios(NamedTuple):
    """`log_ratios[i, k]` is the log of block k's density in the other sample over row i's own.

    `unreached` is the part of a row that the other sample's weights leave out: all of it if they
    are clipped there, and else what is past the largest weight that enough rows have.
    """

    log_ratios: Float[Array, "row block"]
    overlap: Overlap
    unreached: Float[Array, " row"]


@jit(static_argnames="calibration")
def density_ratios(
    log_odds: Float[Array, "row set"],
    signs: Int[Array, "block set"],
    rows: Rows,
    clip: Float[Array, ""] | float,
    calibration: str | None = None,
    copies: Float[Array, " row"] | None = None,
) -> Ratios:
    """Clip the probabilities to [clip, 1 - clip], and remove the odds of the samples' sizes."""
    if calibration is not None:
        log_odds = calibrate(log_odds, rows, calibration)
    dtype = log_odds.dtype
    signs = signs.astype(dtype)
    limit = -logit(jnp.asarray(clip, dtype))
    masses = jnp.asarray(rows.trains)[:, rows.part] * rows.tiled(rows.weights).sum(axis=1)[None]
    prior = logit((masses * rows.sample[None]).sum(axis=1) / masses.sum(axis=1))
    first_blocks = jnp.tril(jnp.ones((len(signs) + 1, len(signs)), dtype), -1)

    others = jax.ops.segment_sum(masses.max(axis=0), 1 - rows.sample, 2)
    usable = jnp.maximum(others / _FEWEST_STAND_INS, _ALWAYS_USABLE)

    def one_tile(
        log_odds: Array, weights: Array, copies: Array | None, sample: Array, prior: Array
    ) -> tuple[Array, ...]:
        relative, side = jnp.clip(log_odds.T, -limit, limit) - prior, 1 - 2 * sample.astype(dtype)
        log_ratios = side * (signs @ relative)
        is_scored, each = (weights > 0)[None], 1 if copies is None else jnp.maximum(copies, 1)
        is_clipped = is_scored & (jnp.abs(log_odds.T) > limit)
        reweighting = jnp.exp(jnp.where(is_scored, first_blocks @ log_ratios, -jnp.inf))
        reached = jnp.minimum(usable[sample] * reweighting.min(axis=0), 1)
        unreached = jnp.where((-side * log_odds.T > limit).any(axis=0), 1, 1 - reached)
        return (
            log_ratios.T,
            unreached,
            unreached @ weights,
            (jnp.atleast_2d(each) * (jnp.abs(signs) @ is_clipped.astype(dtype) > 0)).sum(axis=1),
            (each * is_clipped.any(axis=0)).sum(),
            jnp.stack([reweighting @ weights, reweighting**2 @ (weights**2 / each)]),
            reweighting[1:].max(axis=1),
        )

    weights = rows.tiled(rows.weights) * rows.is_scored[:, None]
    copies = jax.tree.map(rows.tiled, copies)
    tiles = rows.tiled(log_odds), weights, copies, rows.sample, prior[rows.fold]
    log_ratios, unreached, lost, clipped, clipped_rows, moments, largest = rows.map_tiles(
        one_tile, tiles, 4 * len(signs)
    )
    reweighted, squares = jax.ops.segment_sum(moments, rows.sample, 2).swapaxes(0, 1)
    # Weights should average 1. Far below that, they are even only because all are near zero.
    reached = jnp.minimum(1, 2 * reweighted / reweighted[:, :1])
    effective = reached * reweighted**2 / squares
    kept = (effective / effective[:, :1]).min(axis=0)
    thin_block = jnp.where(kept.min() < _THIN_SHARE, jnp.argmin(kept[1:] / kept[:-1]), -1)
    clipped, clipped_rows = (each.astype(int).sum(axis=0) for each in (clipped, clipped_rows))
    lost = jax.ops.segment_sum(lost, rows.sample, 2) / reweighted[:, 0]
    overlap = Overlap(clipped, clipped_rows, effective, largest.max(axis=0), thin_block, lost)
    return Ratios(log_ratios.reshape(len(log_odds), -1), overlap, unreached.ravel())


def calibrate(
    log_odds: Float[Array, "row set"], rows: Rows, method: str
) -> Float[Array, "row set"]:
    """Recalibrate each fold on the held-out log odds of the others, or on a split's last part."""
    folds, parts = rows.trains.shape
    calibrates = rows.trains if folds == parts else jnp.eye(parts, dtype=log_odds.dtype)[-1:]

    def one_set(raw: Array) -> Array:
        def one_fold(parts: Array) -> Array:
            fitted = fit_calibration(raw, rows.is_new, rows.weights_in(parts), method)
            return apply_calibration(fitted, raw)

        return jax.lax.map(one_fold, calibrates)[rows.per_row(rows.fold), jnp.arange(len(raw))]

    return jax.lax.map(one_set, log_odds.T).T
