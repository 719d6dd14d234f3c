"""Cross-fitted logistic regressions of the sample on a basis, by Newton's method."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcause.core.attribution.basis import Basis, expand
from jaxcause.core.attribution.least_squares import damped_solver
from jaxcause.core.attribution.rows import Rows
from jaxcause.core.device import jit

_MOST_STEPS = 200
# Up to here every classifier is fitted in the same passes, which share the terms' products.
_FEW_TERMS = 32
# Rows times fits from which a cheaper first pass is worth a longer first call.
_WORTH_COMPILING = 2**16


class Logits(NamedTuple):
    coefficients: Float[Array, "set fold term"]
    is_converged: Bool[Array, "set fold"]


class _Search(NamedTuple):
    """In use, every field has an axis of fits."""

    point: Float[Array, " term"]
    loss: Float[Array, ""]
    step: Float[Array, " term"]
    is_converged: Bool[Array, ""]


class _Derivatives(NamedTuple):
    loss: Float[Array, " fit"]
    gradient: Float[Array, "fit term"]
    hessian: Float[Array, "fit entry"]


@jit
def fit_logits(
    basis: Basis,
    penalties: Float[Array, "set term"],
    columns: Float[Array, "row column"],
    rows: Rows,
) -> Logits:
    """One classifier for each row of `penalties` and each fold.

    Under separation the fit stops once the loss no longer falls, far beyond any clipping.
    """
    (sets, terms), folds = penalties.shape, len(rows.trains)
    together = sets if terms <= _FEW_TERMS else 1
    parts = jnp.tile(rows.trains, (together, 1))

    def fit_group(previous: Array, penalties: Array) -> tuple[Array, Logits]:
        # A fit that this one extends is a good start; any other may be a very bad one.
        is_nested = jnp.all(jnp.isfinite(penalties) | (previous == 0))
        found = _newton(basis, penalties, columns, rows, parts, jnp.where(is_nested, previous, 0))
        return found.point + found.step, Logits(found.point + found.step, found.is_converged)

    groups = jnp.repeat(penalties.astype(columns.dtype), folds, 0).reshape(-1, len(parts), terms)
    _, found = jax.lax.scan(fit_group, jnp.zeros_like(groups[0]), groups)
    return Logits(found.coefficients.reshape(sets, folds, -1), found.is_converged.reshape(sets, -1))


@jit
def predict_logits(
    basis: Basis,
    coefficients: Float[Array, "set fold term"],
    columns: Float[Array, "row column"],
    rows: Rows,
) -> Float[Array, "row set"]:
    """Each row's log odds of being new, by the classifiers of its own fold."""

    def predict(tile: tuple[Array, Array]) -> Array:
        columns, fold = tile
        return (coefficients[:, fold] @ expand(basis, columns)).T

    return jax.lax.map(predict, (rows.tiled(columns), rows.fold)).reshape(len(columns), -1)


def _newton(
    basis: Basis,
    penalties: Float[Array, "fit term"],
    columns: Float[Array, "row column"],
    rows: Rows,
    parts: Float[Array, "fit part"],
    starts: Float[Array, "fit term"],
) -> _Search:
    is_trained = parts.T[rows.part]
    masses = rows.tiled(rows.weights).sum(axis=1) @ is_trained
    tiles = (rows.tiled(columns), rows.tiled(rows.weights), rows.sample, is_trained)

    def advance(state: tuple[int, _Search]) -> tuple[int, _Search]:
        taken, search = state
        trials = search.point + search.step
        if len(columns) * len(starts) < _WORTH_COMPILING:
            found = _derivatives(basis, trials, tiles)
        else:
            found = jax.lax.cond(
                (trials == trials[:1]).all(),  # As at the start, where one point serves all fits.
                lambda: _derivatives(basis, trials[:1], tiles),
                lambda: _derivatives(basis, trials, tiles),
            )
        return taken + 1, jax.vmap(partial(_step, basis))(search, found, penalties, masses)

    first = _Search(starts, masses + jnp.inf, 0 * starts, jnp.zeros(len(starts), bool))
    return jax.lax.while_loop(
        lambda state: (state[0] < _MOST_STEPS) & ~state[1].is_converged.all(), advance, (0, first)
    )[1]


def _step(
    basis: Basis,
    search: _Search,
    found: _Derivatives,
    penalty: Float[Array, " term"],
    mass: Float[Array, ""],
) -> _Search:
    """Accept the trial point and take a Newton step from it, or else halve the step."""
    trial, ridge = search.point + search.step, jnp.where(jnp.isfinite(penalty), penalty, 0)
    loss, gradient = found.loss + ridge @ trial**2 / 2, found.gradient + ridge * trial
    step = -damped_solver(basis, found.hessian, penalty, mass)(gradient[:, None])[:, 0]
    # The last step squares this, which leaves an error near rounding.
    tolerance = jnp.finfo(mass.dtype).eps ** 0.65 * mass
    accepted = _Search(trial, loss, step, -step @ gradient < tolerance)
    halved = search._replace(step=search.step / 2)
    outcome = jnp.where(search.is_converged, 0, jnp.where(loss <= search.loss + tolerance, 1, 2))
    return jax.tree.map(partial(jax.lax.select_n, outcome), search, accepted, halved)


def _derivatives(
    basis: Basis, points: Float[Array, "fit term"], tiles: tuple[Array, ...]
) -> _Derivatives:
    fits, terms = tiles[-1].shape[1], points.shape[1]
    has_few_terms = terms <= _FEW_TERMS
    left, right = np.triu_indices(terms)

    def add(sums: _Derivatives, tile: tuple[Array, ...]) -> tuple[_Derivatives, None]:
        columns, weights, sample, is_trained = tile
        features = (2 * sample - 1).astype(columns.dtype) * expand(basis, columns)
        weighted = features * weights[None]
        margin = points @ features
        small = jnp.exp(-jnp.abs(margin))
        likelier = 1 / (1 + small)
        curvature = small * likelier**2
        if has_few_terms:
            hessian = curvature @ (weighted[left] * features[right]).T
        else:
            hessian = ((curvature[:, None] * weighted[None]) @ features.T).reshape(len(points), -1)
        loss = (_log_one_plus(small) + jnp.maximum(-margin, 0)) @ weights
        gradient = -(jnp.where(margin > 0, small, 1) * likelier) @ weighted.T
        return _Derivatives(
            sums.loss + is_trained * loss,
            sums.gradient + is_trained[:, None] * gradient,
            sums.hessian + is_trained[:, None] * hessian,
        ), None

    entries = len(left) if has_few_terms else terms**2
    zeros = _Derivatives(*(jnp.zeros((fits, *s), points.dtype) for s in ((), (terms,), (entries,))))
    sums = jax.lax.scan(add, zeros, tiles)[0]
    if not has_few_terms:
        return sums._replace(hessian=sums.hessian.reshape(fits, terms, terms))
    place = np.zeros((terms, terms), np.int32)
    place[left, right] = place[right, left] = np.arange(len(left))
    return sums._replace(hessian=sums.hessian[:, place])


def _log_one_plus(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For x from 0 to 1, within 1e-13, by artanh's series. XLA's float64 log has no vectors."""
    z = (x + (1 - 2**0.5)) / (x + (1 + 2**0.5))
    series = jnp.full_like(z, 2 / 15)
    for power in range(13, 0, -2):
        series = series * (z * z) + 2 / power
    return math.log(2) / 2 + z * series
