"""Cross-fitted logistic regressions of the sample on a basis, by Newton's method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.attribution.basis import Basis, expand
from jaxcause.core.attribution.least_squares import damped_solver
from jaxcause.core.attribution.rows import Rows
from jaxcause.core.compiling import quick_jit

_MOST_STEPS = 200


class Logits(NamedTuple):
    coefficients: Float[Array, "set fold term"]
    is_converged: Bool[Array, "set fold"]


class _Search(NamedTuple):
    point: Float[Array, " term"]
    loss: Float[Array, ""]
    step: Float[Array, " term"]
    is_converged: Bool[Array, ""]
    steps: Int[Array, ""]


@quick_jit()
def fit_logits(
    basis: Basis,
    penalties: Float[Array, "set term"],
    columns: Float[Array, "row column"],
    rows: Rows,
) -> Logits:
    """One classifier for each row of `penalties` and each fold.

    Under separation the fit stops once the loss no longer falls, far beyond any clipping.
    """

    def fit_set(previous: Array, penalty: Array) -> tuple[Array, Logits]:
        # A fit that this one extends is a good start; any other may be a very bad one.
        is_nested = jnp.all(jnp.isfinite(penalty)[None] | (previous == 0))
        fit_fold = jax.vmap(
            lambda parts, start: _newton(basis, penalty, columns, rows, parts, start)
        )
        found = fit_fold(rows.trains, jnp.where(is_nested, previous, 0))
        return found.point + found.step, Logits(found.point + found.step, found.is_converged)

    start = jnp.zeros((len(rows.trains), penalties.shape[1]), columns.dtype)
    return jax.lax.scan(fit_set, start, penalties.astype(columns.dtype))[1]


@quick_jit()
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
    penalty: Float[Array, " term"],
    columns: Float[Array, "row column"],
    rows: Rows,
    parts: Float[Array, " part"],
    start: Float[Array, " term"],
) -> _Search:
    ridge = jnp.where(jnp.isfinite(penalty), penalty, 0)
    tiles: tuple[Array, ...] = (
        rows.tiled(columns),
        rows.tiled(rows.weights),
        rows.sample,
        parts[rows.part],
    )
    mass = tiles[1].sum(axis=1) @ tiles[3]
    # The last step squares this, which leaves an error near rounding.
    tolerance = jnp.finfo(columns.dtype).eps ** 0.65 * mass

    def derivatives(point: Array) -> tuple[Array, ...]:
        def add(sums: tuple[Array, ...], tile: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
            columns, weights, sample, is_trained = tile
            features, weights = expand(basis, columns), weights * is_trained
            sign = (2 * sample - 1).astype(columns.dtype)
            margin = sign * (point @ features)
            small = jnp.exp(-jnp.abs(margin))
            wrong = jnp.where(margin > 0, small, 1) / (1 + small)
            loss = weights @ (jnp.log(1 + small) + jnp.maximum(-margin, 0))
            gradient = -sign * (features @ (weights * wrong))
            hessian = (features * (weights * wrong * (1 - wrong))[None]) @ features.T
            return (sums[0] + loss, sums[1] + gradient, sums[2] + hessian), None

        prior: tuple[Array, ...] = (
            ridge @ point**2 / 2,
            ridge * point,
            jnp.zeros((len(point),) * 2, point.dtype),
        )
        return jax.lax.scan(add, prior, tiles)[0]

    def advance(search: _Search) -> _Search:
        trial = search.point + search.step
        loss, gradient, hessian = derivatives(trial)
        step = -damped_solver(basis, hessian, penalty, mass)(gradient[:, None])[:, 0]
        accepted = _Search(trial, loss, step, -step @ gradient < tolerance, search.steps + 1)
        halved = search._replace(step=search.step / 2, steps=search.steps + 1)
        is_better = loss <= search.loss + tolerance
        return jax.tree.map(lambda a, b: jnp.where(is_better, a, b), accepted, halved)

    first = _Search(start, jnp.full_like(mass, jnp.inf), 0 * start, jnp.array(False), jnp.int32(0))
    return jax.lax.while_loop(lambda s: ~s.is_converged & (s.steps < _MOST_STEPS), advance, first)
