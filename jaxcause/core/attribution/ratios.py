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


class Overlap(NamedTuple):
    """How well each sample can stand in for the other.

    `clipped[k]` counts the rows clipped by a classifier that ratio k uses. `effective_rows[t, k]`
    is Kish's size of sample t when it is reweighted to match the other in its first k blocks, and
    `largest_weight` the largest such weight. `thin_block` costs the most of that size if under a
    tenth is left, and is otherwise -1.
    """

    clipped: Int[Array, " block"]
    clipped_rows: Int[Array, ""]
    effective_rows: Float[Array, "2 block+1"]
    largest_weight: Float[Array, " block"]
    thin_block: Int[Array, ""]


class Ratios(NamedTuple):
    """`log_ratios[i, k]` is the log of block k's density in the other sample over row i's own."""

    log_ratios: Float[Array, "row block"]
    overlap: Overlap


@jit(static_argnames="calibration")
def density_ratios(
    log_odds: Float[Array, "row set"],
    signs: Int[Array, "block set"],
    rows: Rows,
    clip: Float[Array, ""] | float,
    calibration: str | None = None,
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

    def one_tile(log_odds: Array, weights: Array, sample: Array, prior: Array) -> tuple[Array, ...]:
        relative = jnp.clip(log_odds.T, -limit, limit) - prior
        log_ratios = (1 - 2 * sample).astype(dtype) * (signs @ relative)
        is_scored = (weights > 0)[None]
        is_clipped = is_scored & (jnp.abs(log_odds.T) > limit)
        reweighting = jnp.exp(jnp.where(is_scored, first_blocks @ log_ratios, -jnp.inf))
        return (
            log_ratios.T,
            (jnp.abs(signs) @ is_clipped.astype(dtype) > 0).sum(axis=1),
            is_clipped.any(axis=0).sum(),
            jnp.stack([reweighting @ weights, reweighting**2 @ weights**2]),
            reweighting[1:].max(axis=1),
        )

    weights = rows.tiled(rows.weights) * rows.is_scored[:, None]
    log_ratios, clipped, clipped_rows, moments, largest = rows.map_tiles(
        one_tile, (rows.tiled(log_odds), weights, rows.sample, prior[rows.fold]), 4 * len(signs)
    )
    reweighted, squares = jax.ops.segment_sum(moments, rows.sample, 2).swapaxes(0, 1)
    # Weights should average 1. Far below that, they are even only because all are near zero.
    reached = jnp.minimum(1, 2 * reweighted / reweighted[:, :1])
    effective = reached * reweighted**2 / squares
    kept = (effective / effective[:, :1]).min(axis=0)
    thin_block = jnp.where(kept.min() < _THIN_SHARE, jnp.argmin(kept[1:] / kept[:-1]), -1)
    overlap = Overlap(
        clipped.sum(axis=0), clipped_rows.sum(), effective, largest.max(axis=0), thin_block
    )
    return Ratios(log_ratios.reshape(len(log_odds), -1), overlap)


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
