"""Medani's estimators of A in V = W A + U, with W the row counts and V the column counts.

Three conditions may be asked of A: (1) its rows add up to one, (2) it reproduces the column
totals, and (3) it lies between zero and one.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core import constrained
from jaxcause.core.blocks import sum_blocks
from jaxcause.core.checks import check_choice
from jaxcause.core.device import block_size, jit
from jaxcause.core.ecological.covariates import factorise_damped, regressors
from jaxcause.core.ecological.margins import (
    Columns,
    Covariates,
    Fit,
    Mask,
    PerGroup,
    Rows,
    Table,
    Weights,
    divide,
)
from jaxcause.core.ecological.spreading import spread_negatives
from jaxcause.core.ecological.tables import scale_to_margins
from jaxcause.core.gram import factorise
from jaxcause.core.inputs import as_floats

METHODS = ("constrained", "gls", "lagrange", "deming", "medani")
# Feasible weights take variances at probabilities this far from 0 and 1, to keep them positive.
_VARIANCE_CLIP = 0.01
_MOST_REWEIGHTINGS = 200


class _Moments(NamedTuple):
    """W'HW and W'HV for each column's weights H, and the totals of both margins."""

    gram: Float[Array, "column row row"]
    moment: Float[Array, "column row"]
    row_totals: Float[Array, " row"]
    column_totals: Float[Array, " column"]
    is_live: Mask


@jit(static_argnames=("method", "feasible"))
def fit_least_squares(
    rows: Rows,
    columns: Columns,
    weights: Weights | None = None,
    *,
    method: str = "constrained",
    feasible: bool = False,
    multiplicity: PerGroup | None = None,
    start: Table | None = None,
    covariates: Covariates | None = None,
    impossible: Mask | None = None,
) -> Fit:
    """Fit by one of `METHODS`, with `weights` (default 1 / size): H's diagonal, or all of H.

    `feasible` goes on from there to weight each column by the inverse of its estimated variance,
    until the estimates settle. A group counts `multiplicity` times; `start` is a nearby solution.
    """
    check_choice("method", method, METHODS)
    given = as_floats(rows, columns, weights, multiplicity, start, covariates)
    rows, columns, weights, multiplicity, start, covariates = given
    problem = Problem(rows, columns, weights, covariates, impossible)
    return problem.fit(method, feasible, multiplicity, start)


class Problem:
    """What all bootstrap draws share.

    A full H is Z'Z with Z symmetric. Z turns the groups into as many independent ones, and those
    are what a draw reweights.
    """

    def __init__(
        self,
        rows: Rows,
        columns: Columns,
        weights: Weights | None,
        covariates: Covariates | None,
        impossible: Mask | None,
    ) -> None:
        self.rows, self.columns = rows, columns
        self.covariates, self.impossible = covariates, impossible
        sizes = rows.sum(axis=1)
        self.is_used, self.root = sizes > 0, None
        self.weights = divide(jnp.ones_like(sizes), sizes) if weights is None else weights
        if self.weights.ndim == 2:
            values, axes = jnp.linalg.eigh(self.weights * jnp.outer(self.is_used, self.is_used))
            self.root = axes * jnp.sqrt(jnp.maximum(values, 0))[None] @ axes.T
            self.weights = jnp.ones_like(sizes)

    def fit(
        self,
        method: str,
        feasible: bool,
        multiplicity: PerGroup | None = None,
        start: Table | None = None,
    ) -> Fit:
        if feasible and self.root is not None:
            raise ValueError("Feasible weights cannot start from a matrix of weights.")
        moments = partial(
            self._moments, jnp.ones_like(self.weights) if multiplicity is None else multiplicity
        )
        solve = partial(_constrained, start=start) if method == "constrained" else _SOLVERS[method]
        if not feasible:
            return solve(moments(self.weights[:, None]))
        # Zeros come and go, so estimates that set them need not settle; those they start from do.
        pilot = _lagrange if method in ("deming", "medani") else solve
        first = self.weights[:, None] * jnp.ones_like(self.columns)
        weights, is_settled = _feasible_weights(lambda each: pilot(moments(each)), self.rows, first)
        fit = solve(moments(weights))
        return fit._replace(is_converged=fit.is_converged & is_settled)

    def _moments(self, times: PerGroup, weights: Float[Array, "group #column"]) -> _Moments:
        design, target = self.rows, self.columns
        row_totals, column_totals = times @ design, times @ target
        if self.covariates is not None:
            design = jnp.hstack([design, regressors(self.rows, self.covariates, times)])
        if self.root is not None:
            design, target = self.root @ design, self.root @ target
        size = block_size(len(design), design.shape[1] * target.shape[1], cpu=128)
        blocks = design, target, weights * times[:, None]
        gram, moment = sum_blocks(_block_moments, blocks, self.is_used, size)
        if self.covariates is not None:
            gram, moment = _without_covariates(gram, moment, len(row_totals))
        is_live = (row_totals > 0)[:, None] & (column_totals > 0)[None]
        if self.impossible is not None:
            is_live &= ~self.impossible
        gram = jnp.broadcast_to(gram, (len(moment), *gram.shape[1:]))
        return _Moments(gram, moment, row_totals, column_totals, is_live)


@jit
def redundant_rows(rows: Rows, weights: PerGroup) -> Bool[Array, " row"]:
    """The row categories whose counts are a combination of others', and so not identified."""
    rows, weights = as_floats(rows, weights)
    shares = divide(rows, rows.sum(axis=1, keepdims=True)) * (weights > 0)[:, None]
    unit = divide(shares, jnp.linalg.norm(shares, axis=0, keepdims=True))
    is_empty = (rows.sum(axis=0) == 0).astype(rows.dtype)
    values, vectors = jnp.linalg.eigh(unit.T @ unit + jnp.diag(is_empty))
    return vectors**2 @ (values < jnp.finfo(rows.dtype).eps ** 0.7).astype(rows.dtype) > 1e-6


def _block_moments(
    design: Float[Array, "group term"], target: Columns, weights: Float[Array, "group #column"]
) -> tuple[Float[Array, "#column term term"], Float[Array, "column term"]]:
    return jnp.einsum("gy,gx,gz->yxz", weights, design, design), (weights * target).T @ design


def _without_covariates(
    gram: Float[Array, "#column term term"], moment: Float[Array, "column term"], rows: int
) -> tuple[Float[Array, "#column row row"], Float[Array, "column row"]]:
    """The moments of the first `rows` terms, once the others are fitted."""
    slopes = jax.vmap(lambda each: factorise_damped(each[:, rows:]).solve(each[:, :rows]))(
        gram[:, rows:]
    )
    return (
        gram[:, :rows, :rows] - gram[:, :rows, rows:] @ slopes,
        moment[:, :rows] - (moment[:, rows:, None] * slopes).sum(axis=1),
    )


def _regress(moments: _Moments, is_kept: Bool[Array, "row column"], on_totals: bool) -> Table:
    """Each column's regression on its kept rows; `on_totals` adds condition 2."""
    gram, moment, row_totals, column_totals, _ = moments
    sides = jnp.stack([moment, jnp.broadcast_to(row_totals, moment.shape)], axis=2)
    solved = jax.vmap(lambda gram, kept, sides: factorise(gram, kept).solve(sides))
    slopes, response = jnp.moveaxis(solved(gram, is_kept.T, sides), 2, 0)
    if on_totals:
        shift = divide(column_totals - slopes @ row_totals, response @ row_totals)
        slopes += response * shift[:, None]
    return slopes.T


def _closed_form(probabilities: Table) -> Fit:
    is_finite = jnp.isfinite(probabilities).all()
    pattern, zero = jnp.maximum(probabilities, 0), jnp.zeros((), probabilities.dtype)
    return Fit(probabilities, pattern, is_finite, jnp.array(True), zero, jnp.array(1))


def _gls(moments: _Moments) -> Fit:
    return _closed_form(_regress(moments, moments.is_live, on_totals=False))


def _lagrange(moments: _Moments) -> Fit:
    return _closed_form(_regress(moments, moments.is_live, on_totals=True))


def _deming(moments: _Moments) -> Fit:
    """Refit without the negative entries until none is left, then fit both margins."""
    row_totals, column_totals = moments.row_totals, moments.column_totals
    slopes = jax.lax.while_loop(
        lambda state: state[1],
        lambda state: _without_negatives(moments, state[0]),
        (moments.is_live.astype(row_totals.dtype), jnp.array(True)),
    )[0]
    table = slopes * scale_to_margins(slopes, row_totals[:, None], column_totals[:, None])[1].T
    return _reached(moments, table)


def _medani(moments: _Moments) -> Fit:
    """Cap estimates at 1 and refit without their rows, then spread the negative counts."""

    def cap(state: tuple[Table, Table, Array]) -> tuple[Table, Table, Array]:
        _, ones, _ = state
        is_free = moments.is_live & ~ones.any(axis=1, keepdims=True)
        rest = moments._replace(
            moment=moments.moment - jnp.einsum("yxz,zy->yx", moments.gram, ones),
            column_totals=moments.column_totals - moments.row_totals @ ones,
        )
        slopes = _regress(rest, is_free, on_totals=True)
        # Only the largest is capped in each turn, since that may cure the others.
        is_over = (jnp.arange(slopes.size) == slopes.argmax()).reshape(slopes.shape) & (slopes > 1)
        return slopes + ones, jnp.where(is_over, 1, ones), is_over.any()

    zero = jnp.zeros(moments.is_live.shape, moments.gram.dtype)
    slopes = jax.lax.while_loop(lambda state: state[2], cap, (zero, zero, jnp.array(True)))[0]
    counts = slopes * moments.row_totals[:, None]
    return _reached(moments, spread_negatives(counts, moments.row_totals, moments.column_totals))


def _reached(moments: _Moments, table: Table) -> Fit:
    """The table's probabilities, and whether its zeros let it meet the totals."""
    row_totals, column_totals = moments.row_totals, moments.column_totals
    probabilities = divide(table, table.sum(axis=1, keepdims=True))
    gap = jnp.abs(row_totals @ probabilities - column_totals).max() / row_totals.sum()
    has_cells = (probabilities.sum(axis=1) > 0) == (row_totals > 0)
    is_reachable = has_cells.all() & (gap < jnp.finfo(gap.dtype).eps ** 0.5)
    return Fit(probabilities, probabilities, is_reachable, is_reachable, gap, jnp.array(1))


def _without_negatives(moments: _Moments, slopes: Table) -> tuple[Table, Bool[Array, ""]]:
    slopes = _regress(moments, slopes > 0, on_totals=True)
    return jnp.maximum(slopes, 0), (slopes < 0).any()


def _constrained(moments: _Moments, start: Table | None = None) -> Fit:
    """The quadratic programme under all three conditions, in the cells of A, row by row."""
    gram, moment, row_totals, column_totals, _ = moments
    row_eye, column_eye = (jnp.eye(size, dtype=gram.dtype) for size in moments.is_live.shape)
    total = row_totals.sum()
    if start is None:
        start = moments.is_live * column_totals[None] / total
    solution = constrained.solve(
        (gram.transpose(1, 0, 2)[..., None] * column_eye[None, :, None]).reshape(start.size, -1),
        moment.T.ravel(),
        upper=jnp.where(moments.is_live, jnp.inf, 0).ravel(),  # Condition 1 implies the 1.
        equalities=jnp.concatenate(
            [
                jnp.repeat(row_eye, len(column_eye), axis=1),
                jnp.kron(row_totals[None] / total, column_eye),
            ]
        )
        * moments.is_live.reshape(1, -1),
        targets=jnp.concatenate([(row_totals > 0).astype(gram.dtype), column_totals / total]),
        start=start.ravel(),
    )
    cells = solution.x.reshape(start.shape)
    cells = divide(cells, cells.sum(axis=1, keepdims=True))  # Rounding must not exceed 1.
    _, kkt_residual, is_converged, steps = solution
    return Fit(cells, cells, is_converged, jnp.array(True), kkt_residual, steps)


_SOLVERS = {"gls": _gls, "lagrange": _lagrange, "deming": _deming, "medani": _medani}


def _feasible_weights(
    estimate: Callable[[Columns], Fit], rows: Rows, weights: Columns
) -> tuple[Columns, Bool[Array, ""]]:
    """Weights 1 / sum_x W_gx a_xy (1 - a_xy), at the estimates that they themselves lead to."""
    tolerance = jnp.finfo(rows.dtype).eps ** 0.55
    State = tuple[Columns, Table, Table, Float[Array, ""], Int[Array, ""]]

    def step(state: State) -> State:
        weights, before, last_change, length, steps = state
        found = jnp.clip(estimate(weights).probabilities, _VARIANCE_CLIP, 1 - _VARIANCE_CLIP)
        change = found - before
        # Whole steps can swing between two answers for ever, so a reversal shortens them.
        length = jnp.where(
            jnp.vdot(change, last_change) < 0, length / 2, jnp.minimum(1.2 * length, 1)
        )
        now = before + length * change
        return (
            divide(jnp.ones_like(weights), rows @ (now * (1 - now))),
            now,
            change,
            length,
            steps + 1,
        )

    def is_settled(state: State) -> Bool[Array, ""]:
        return (state[4] > 0) & (jnp.abs(state[2]).max() <= tolerance)

    zero = jnp.zeros((rows.shape[1], weights.shape[1]), rows.dtype)
    last = jax.lax.while_loop(
        lambda state: ~is_settled(state) & (state[4] < _MOST_REWEIGHTINGS),
        step,
        (weights, zero, zero, jnp.ones((), rows.dtype), jnp.array(0)),
    )
    return last[0], is_settled(last)
