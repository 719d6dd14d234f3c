"""From the classifiers' log odds to each mechanism's density ratio, and the samples' overlap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.attribution.basis import Basis
from jaxcause.core.attribution.logistic import fit_logits, predict_logits
from jaxcause.core.attribution.rows import Rows
from jaxcause.core.compiling import quick_jit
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


@quick_jit("calibration")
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


@quick_jit("calibration")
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
    relative = jnp.clip(log_odds, -limit, limit) - rows.per_row(prior[rows.fold])[:, None]
    log_ratios = (1 - 2 * rows.is_new)[:, None] * (relative @ signs.T)

    weights = rows.scoring_weights()
    is_scored: Bool[Array, "row 1"] = (weights.sum(axis=0) > 0)[:, None]
    is_clipped = is_scored & (jnp.abs(log_odds) > limit)
    blocks = len(signs)
    first_blocks = jnp.triu(jnp.ones((blocks, blocks + 1), dtype), 1)
    reweighting = jnp.exp(jnp.where(is_scored, log_ratios @ first_blocks, -jnp.inf))
    reweighted = weights @ reweighting
    # Weights should average 1. Far below that, they are even only because all are near zero.
    reached = jnp.minimum(1, 2 * reweighted / weights.sum(axis=1, keepdims=True))
    return Ratios(
        log_ratios,
        clipped=(is_clipped.astype(dtype) @ jnp.abs(signs).T > 0).sum(axis=0),
        clipped_rows=is_clipped.any(axis=1).sum(),
        effective_rows=reached * reweighted**2 / (weights**2 @ reweighting**2),
        largest_weight=reweighting[:, 1:].max(axis=0),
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
