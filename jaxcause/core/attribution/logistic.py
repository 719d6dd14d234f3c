"""Cross-fitted logistic regressions of the sample on a basis, by Newton's method.

Under separation a fit stops once the loss no longer falls, far beyond any clipping.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcause.core import newton
from jaxcause.core.attribution.basis import Basis
from jaxcause.core.attribution.least_squares import damped_factor, part_grams
from jaxcause.core.attribution.rows import Rows
from jaxcause.core.blocks import map_blocks
from jaxcause.core.device import block_size, jit

_MOST_STEPS = 200
# Up to here every classifier is fitted in the same passes, which share the terms' products.
_FEW_TERMS = 32
# Rows times fits from which a cheaper first pass is worth a longer first call.
_WORTH_COMPILING = 2**16
# An old Hessian is kept while each step's gain is at most this share of the one before.
_FAST_ENOUGH = 0.02


class Logits(NamedTuple):
    coefficients: Float[Array, "*fit term"]
    is_converged: Bool[Array, "*fit"]


class _Expansion(NamedTuple):
    loss: Float[Array, " fit"]
    gradient: Float[Array, "fit term"]
    hessian: Float[Array, "fit ..."]


class _Memory(NamedTuple):
    hessian: Float[Array, "fold term term"]
    gain: Float[Array, " fold"]
    is_slow: Bool[Array, " fold"]


@jit
def fit_logits(
    basis: Basis,
    penalties: Float[Array, "set term"],
    columns: Float[Array, "row column"],
    rows: Rows,
) -> Logits:
    """One classifier for each row of `penalties` and each fold."""
    penalties = penalties.astype(columns.dtype)
    if penalties.shape[1] <= _FEW_TERMS:
        return _fit_together(basis, penalties, columns, rows)

    def fit_set(previous: Array, penalty: Array) -> tuple[Array, Logits]:
        # A fit that this one extends is a good start; any other may be a very bad one.
        is_nested = jnp.all(jnp.isfinite(penalty)[None] | (previous == 0))
        found = fit_folds(basis, penalty, columns, rows, jnp.where(is_nested, previous, 0))
        return found.coefficients, found

    zeros = jnp.zeros((len(rows.trains), penalties.shape[1]), columns.dtype)
    return jax.lax.scan(fit_set, zeros, penalties)[1]


@jit
def predict_logits(
    basis: Basis,
    coefficients: Float[Array, "set fold term"],
    columns: Float[Array, "row column"],
    rows: Rows,
) -> Float[Array, "row set"]:
    """Each row's log odds of being new, by the classifiers of its own fold."""

    def predict(columns: Array, fold: Array) -> Array:
        return (coefficients[:, fold] @ basis.products.expand(columns)).T

    tiles = rows.tiled(columns), rows.fold
    return rows.map_tiles(predict, tiles, len(basis.kind)).reshape(len(columns), -1)


def fit_folds(
    basis: Basis,
    penalty: Float[Array, " term"],
    columns: Float[Array, "row column"],
    rows: Rows,
    start: Float[Array, "fold term"],
) -> Logits:
    """One classifier with many terms, whose Hessians cost far more than its gradients.

    All folds begin with the curvature of the first, and get their own only if progress is slow.
    """
    folds, terms = start.shape
    penalties, masses = jnp.tile(penalty, (folds, 1)), _masses(rows, rows.trains)
    tiles = rows.tiled(columns), rows.tiled(rows.weights), rows.sample, rows.trains.T[rows.part]

    def examine(search: newton.Search) -> newton.Trial:
        points, memory = search.next_point, search.kept
        is_first = (search.steps == 0).all()
        is_fresh = (memory.is_slow & ~search.is_done).any()

        def one_tile(
            columns: Array, weights: Array, sample: Array, is_trained: Array
        ) -> _Expansion:
            found = _expand(_signed_features(basis, columns, sample), weights, points)
            return _where_trained(found, is_trained)

        def refresh(fold: Array, hessians: Array) -> Array:
            weighted = rows._replace(weights=rows.weights * curvatures[:, fold].ravel())
            grams = part_grams(basis, columns, columns[:, :0], weighted).sum(axis=1)
            is_set = is_first | (jnp.arange(folds) == fold)
            return jnp.where(is_set[:, None, None], jnp.tensordot(rows.trains, grams, 1), hessians)

        losses, gradients, curvatures = rows.map_tiles(one_tile, tiles, 2 * terms + 6 * folds)
        hessians = jax.lax.fori_loop(0, is_first + folds * is_fresh, refresh, memory.hessian)
        found = _Expansion(losses.sum(axis=0), gradients.sum(axis=0), hessians)
        trial, gain = _trial(basis, found, points, penalties, masses)
        # A step on an old Hessian does not square the error, but shrinks it as the last one did.
        rate = jnp.where(is_first, 1, gain / memory.gain)
        is_exact = is_fresh | (gain * rate <= jnp.finfo(gain.dtype).eps ** 1.2 * masses)
        memory = _Memory(hessians, gain, ~is_first & (rate > _FAST_ENOUGH))
        return trial._replace(is_last=trial.is_last & is_exact, kept=memory)

    nothing = _Memory(jnp.zeros((folds, terms, terms), start.dtype), masses, jnp.zeros(folds, bool))
    found = newton.minimise(examine, start, _MOST_STEPS, nothing)
    return Logits(found.next_point, found.is_done)


def _fit_together(
    basis: Basis,
    penalties: Float[Array, "set term"],
    columns: Float[Array, "row column"],
    rows: Rows,
) -> Logits:
    (sets, terms), folds = penalties.shape, len(rows.trains)
    penalties, parts = jnp.repeat(penalties, folds, axis=0), jnp.tile(rows.trains, (sets, 1))
    tiles = rows.tiled(columns), rows.tiled(rows.weights), rows.sample, parts.T[rows.part]
    masses, (left, right) = _masses(rows, parts), np.triu_indices(terms)
    pair = np.zeros((terms, terms), np.int32)
    pair[left, right] = pair[right, left] = np.arange(len(left))

    def expand_at(points: Array) -> _Expansion:
        def one_tile(
            columns: Array, weights: Array, sample: Array, is_trained: Array
        ) -> _Expansion:
            features = _signed_features(basis, columns, sample)
            loss, gradient, curvature = _expand(features, weights, points)
            products = (features * weights[None])[left] * features[right]
            hessian = is_trained[:, None] * (curvature @ products.T)
            return _where_trained(_Expansion(loss, gradient, hessian), is_trained)

        zeros = (jnp.zeros((len(parts), *s), points.dtype) for s in ((), (terms,), left.shape))
        return rows.sum_tiles(one_tile, tiles, len(left) + 4 * len(points), _Expansion(*zeros))

    def examine(search: newton.Search) -> newton.Trial:
        points = search.next_point
        if len(columns) * len(points) < _WORTH_COMPILING:
            found = expand_at(points)
        else:
            is_first = (search.steps == 0).all()  # Then one point serves all fits.
            found = jax.lax.cond(is_first, lambda: expand_at(points[:1]), lambda: expand_at(points))
        found = found._replace(hessian=found.hessian[:, pair])
        return _trial(basis, found, points, penalties, masses)[0]

    found = newton.minimise(examine, jnp.zeros_like(penalties), _MOST_STEPS)
    return Logits(found.next_point.reshape(sets, folds, terms), found.is_done.reshape(sets, folds))


def _trial(
    basis: Basis,
    found: _Expansion,
    points: Float[Array, "fit term"],
    penalties: Float[Array, "fit term"],
    masses: Float[Array, " fit"],
) -> tuple[newton.Trial, Float[Array, " fit"]]:
    """Add the penalties, and take Newton's steps. Also the gain that each promises."""
    pull = jnp.where(jnp.isfinite(penalties), penalties, 0) * points
    gradient = found.gradient + pull

    def step_of(fit: tuple[Array, ...]) -> Array:
        hessian, penalty, mass, gradient = fit
        return -damped_factor(basis, hessian, penalty, mass).solve(gradient)

    at_once = block_size(len(points), 4 * found.hessian[0].size, cpu=1)
    step = map_blocks(step_of, (found.hessian, penalties, masses, gradient), at_once)
    gain = -(step * gradient).sum(axis=1)
    # The last step squares this, which leaves an error near rounding.
    tolerance = jnp.finfo(masses.dtype).eps ** 0.65 * masses
    loss = found.loss + (pull * points).sum(axis=1) / 2
    return newton.Trial(loss, tolerance, step, gain < tolerance), gain


def _masses(rows: Rows, parts: Float[Array, "fit part"]) -> Float[Array, " fit"]:
    return parts[:, rows.part] @ rows.tiled(rows.weights).sum(axis=1)


def _signed_features(
    basis: Basis, columns: Float[Array, "row column"], sample: Array
) -> Float[Array, "term row"]:
    """Negated in the old sample, so that a positive margin is a right answer."""
    return (2 * sample - 1).astype(columns.dtype) * basis.products.expand(columns)


def _expand(
    features: Float[Array, "term row"],
    weights: Float[Array, " row"],
    points: Float[Array, "fit term"],
) -> _Expansion:
    """A tile's loss and gradient. In place of the Hessian it has each row's curvature."""
    margin = points @ features
    small = jnp.exp(-jnp.abs(margin))
    likelier = 1 / (1 + small)
    loss = (_log_one_plus(small) + jnp.maximum(-margin, 0)) @ weights
    gradient = -(jnp.where(margin > 0, small, 1) * likelier * weights[None]) @ features.T
    return _Expansion(loss, gradient, small * likelier**2)


def _where_trained(found: _Expansion, is_trained: Float[Array, " fit"]) -> _Expansion:
    return found._replace(
        loss=is_trained * found.loss, gradient=is_trained[:, None] * found.gradient
    )


def _log_one_plus(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For x from 0 to 1, within 1e-13, by artanh's series. XLA's float64 log has no vectors."""
    z = (x + (1 - 2**0.5)) / (x + (1 + 2**0.5))
    series = jnp.full_like(z, 2 / 15)
    for power in range(13, 0, -2):
        series = series * (z * z) + 2 / power
    return math.log(2) / 2 + z * series
