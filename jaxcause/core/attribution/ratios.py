"""From the classifiers' log odds to each mechanism's density ratio, and the samples' overlap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Float, Int

from jaxcause.core.attribution.basis import Basis
from jaxcause.core.attribution.logistic import fit_logits, predict_logits
from jaxcause.core.attribution.rows import Rows
from jaxcause.core.device import jit
from jaxcause.core.learners import apply_calibration, fit_calibration


class Ratios(NamedTuple):
    """`log_ratios[i, k]` is the log of mechanism k's density in the other sample over row i's own.

    The rest describes overlap. `clipped[k]` counts the rows clipped by a classifier that ratio k
    uses. `effective_rows[t, k]` is Kish's size of sample t when it is reweighted to match the
    other in its first k blocks, and `largest_weight` the largest such weight. `unconverged` counts
    the logistic regressions that stopped early.
    """

    log_ratios: Float[Array, "row block"]
    clipped: Int[Array, " block"]
    clipped_rows: Int[Array, ""]
    effective_rows: Float[Array, "2 block+1"]
    largest_weight: Float[Array, " block"]
    unconverged: Int[Array, ""] | int = 0


@jit(static_argnames="calibration")
def logistic_ratios(
    basis: Basis,
    penalties: Float[Array, "set term"],
    signs: Int[Array, "block set"],
    columns: Float[Array, "row column"],
    rows: Rows,
    clip: Float[Array, ""] | float,
    merged: tuple[Float[Array, "cell column"], Rows] | None = None,
    calibration: str | None = None,
) -> Ratios:
    """From logistic regressions, which are fitted on the `merged` rows if those are given."""
    logits = fit_logits(basis, penalties, *(merged or (columns, rows)))
    log_odds = predict_logits(basis, logits.coefficients, columns, rows)
    ratios = density_ratios(log_odds, signs, rows, clip, calibration)
    return ratios._replace(unconverged=(~logits.is_converged).sum())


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

    def one_tile(tile: tuple[Array, ...]) -> tuple[Array, ...]:
        log_odds, weights, sample, prior = tile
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
    log_ratios, clipped, clipped_rows, moments, largest = jax.lax.map(
        one_tile, (rows.tiled(log_odds), weights, rows.sample, prior[rows.fold])
    )
    reweighted, squares = jax.ops.segment_sum(moments, rows.sample, 2).swapaxes(0, 1)
    # Weights should average 1. Far below that, they are even only because all are near zero.
    reached = jnp.minimum(1, 2 * reweighted / reweighted[:, :1])
    return Ratios(
        log_ratios.reshape(len(log_odds), -1),
        clipped=clipped.sum(axis=0),
        clipped_rows=clipped_rows.sum(),
        effective_rows=reached * reweighted**2 / squares,
        largest_weight=largest.max(axis=0),
    )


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
