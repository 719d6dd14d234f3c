"""Choosing a candidate for each regression and classifier by cross-validation.

All candidates are subsets of one basis, so one Gram matrix a fold gives every held-out loss.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.attribution.basis import Basis
from jaxcause.core.attribution.candidates import CLASSIFIERS, REGRESSORS, RUNGS, Menu
from jaxcause.core.attribution.data import Data, Tiles
from jaxcause.core.attribution.least_squares import damped_factor, part_grams
from jaxcause.core.blocks import map_blocks
from jaxcause.core.device import block_size, working_sizes

# A simpler candidate wins unless it loses by more than the error of this many rows.
_TIE_IN_ROWS = 3
_SMALL_BASIS = 64


class _Problem(NamedTuple):
    """Least squares on a fold's training rows, and its loss on the rows held out."""

    gram: Float[Array, "*fit term term"]
    moment: Float[Array, "*fit term target"]
    held_gram: Float[Array, "*fit term term"]
    held_moment: Float[Array, "*fit term target"]


def choose_regressions(
    data: Data, tiles: Tiles, targets: Float[Array, "row target"]
) -> Int[Array, " block"]:
    """The best candidate for each nested regression, from the innermost outwards.

    An outer regression can be curved though the inner one is straight, so each gets its own
    choice, judged on the targets that the all-old and the all-new coalition hand to it.
    """
    basis, rows = data.dictionary.basis, tiles.rows
    held = part_grams(basis, tiles.columns, targets, rows)
    trained = jnp.tensordot(rows.trains, held, 1)
    terms, width = len(basis.kind), targets.shape[1]
    total = held.sum(axis=(0, 1))
    spread = jnp.diag(total)[terms:] - total[0, terms:] ** 2 / total[0, 0]
    scaled = jnp.eye(terms + width, dtype=held.dtype)[:, terms:]
    scaled *= jnp.where(spread > 0, spread, 1)[None] ** -0.5

    def choose(
        goals: Float[Array, "fold entry target"], own: Array, ladders: Array, _: None
    ) -> tuple[Array, Array]:
        moment, held_moment = trained @ goals[:, None], held @ goals[:, None]
        grams = (each[:, :, own[:, None], own[None]] for each in (trained, held))
        problem = _Problem(next(grams), moment[:, :, own], next(grams), held_moment[:, :, own])
        squares = jnp.sum(goals[:, None] * held_moment)
        pick, fitted = _best(data, REGRESSORS, basis.take(own), ladders, problem, squares, tiles)
        fitted = jnp.concatenate([fitted[:, 0, :, :width], fitted[:, 1, :, width:]], axis=-1)
        return jnp.zeros_like(goals).at[:, own].set(fitted), pick

    start = jnp.tile(scaled, (len(rows.trains), 1, 2))
    return _each_set(choose, start, data, REGRESSORS, data.model.structure.regression_sets, None)


def choose_classifiers(
    data: Data, tiles: Tiles, log_odds: Float[Array, "row set"]
) -> Int[Array, " set"]:
    """The best candidate for each classifier, by the log loss expanded around `log_odds`."""
    rows = tiles.rows
    chance = jax.nn.sigmoid(log_odds.T)
    curvature = jnp.maximum(chance * (1 - chance), 0.01)  # One surprise must not decide.
    working = jnp.clip(log_odds.T, -15, 15) + (rows.is_new[None] - chance) / curvature

    def choose(
        _: None, own: Array, ladders: Array, task: tuple[Array, Array]
    ) -> tuple[None, Array]:
        working, weights = task
        basis, weighted = data.dictionary.basis.take(own), rows._replace(weights=weights)
        held = part_grams(basis, tiles.columns, working[:, None], weighted).sum(1, keepdims=True)
        trained = jnp.tensordot(rows.trains, held, 1)
        sides = np.s_[..., :-1, :-1], np.s_[..., :-1, -1:]
        problem = _Problem(*(gram[side] for gram in (trained, held) for side in sides))
        return None, _best(
            data, CLASSIFIERS, basis, ladders, problem, held[..., -1, -1].sum(), tiles
        )[0]

    sets, tasks = data.model.structure.classifier_sets, (working, rows.weights[None] * curvature)
    return _each_set(choose, None, data, CLASSIFIERS, sets, tasks)


def _each_set(
    choose: Callable[..., tuple[Any, Array]],
    state: Any,
    data: Data,
    menu: Menu,
    sets: Bool[np.ndarray, "set block"],
    tasks: Any,
) -> Int[Array, " set"]:
    """Scan the sets backwards. `choose` gets each set's own terms, padded to one of a few sizes."""
    assert data.tuning is not None
    is_within, ladders = data.dictionary.basis.is_within(sets), menu.ladders(data)
    counts = is_within.sum(axis=1)
    limits = [max(_SMALL_BASIS, share * counts.max()) for share in (0.4, 1)]
    sizes = working_sizes(
        *(int(counts[counts <= most].max()) for most in limits if counts.min() <= most)
    )

    def at_size(size: int, state: Any, order: Array, count: Array, task: Any) -> tuple[Any, Array]:
        is_own = (jnp.arange(size) < count)[None, None]
        return choose(
            state, order[:size], jnp.where(is_own, ladders[..., order[:size]], jnp.inf), task
        )

    def one_set(state: Any, step: tuple[Any, ...]) -> tuple[Any, Array]:
        return jax.lax.switch(step[0], [partial(at_size, size) for size in sizes], state, *step[1:])

    orders = np.argsort(~is_within, axis=1, kind="stable").astype(np.int32)
    steps = np.searchsorted(sizes, counts), orders, counts, tasks
    picks = jax.lax.scan(one_set, state, steps, reverse=True)[1]
    picks = jnp.where(data.tuning.has_enough_rows, picks, 0)
    if data.tuning.is_filled is None or not data.can_saturate:
        return picks
    # Shrinking would predict a little better, but leave the scores too little of their noise.
    return jnp.where(
        data.tuning.is_filled, menu.saturated(sets[:, data.model.blocks].sum(1)), picks
    )


def _best(
    data: Data,
    menu: Menu,
    basis: Basis,
    ladders: Float[Array, "strength ladder term"],
    problem: _Problem,
    squares: Float[Array, ""],
    tiles: Tiles,
) -> tuple[Int[Array, ""], Float[Array, "fold sample term target"]]:
    """The first candidate with about the least held-out squared error, and its fits.

    A ladder's penalty is weakened only while that clearly helps one of its rungs.
    """
    shape, (terms, targets) = problem.moment.shape, problem.moment.shape[2:]
    problems = jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:]), problem)
    fits, margin = len(problems.gram), 1 + _TIE_IN_ROWS / tiles.rows.weights.sum()
    is_on_rung = jnp.less_equal(basis.kind[:, None], RUNGS[None])

    def solve(penalty: Array, problem: _Problem) -> tuple[Array, Array]:
        factor = damped_factor(basis, problem.gram, penalty, problem.gram[0, 0])
        fitted = factor.solve_leading(problem.moment, is_on_rung)
        slack = jnp.tensordot(problem.held_gram, fitted, 1) - 2 * problem.held_moment[:, None]
        return (fitted * slack).sum(axis=(0, 2)), fitted

    def climb(penalty: Array) -> tuple[Array, Array]:
        at_once = block_size(fits, 4 * terms**2, cpu=1)
        changes, fitted = map_blocks(partial(solve, penalty), problems, at_once)
        losses = squares + changes.sum(axis=0)
        return jnp.where(jnp.isnan(losses), jnp.inf, jnp.maximum(losses, 0)), fitted

    def skip(_: Array) -> tuple[Array, Array]:
        nothing = jnp.zeros((fits, terms, len(RUNGS), targets), squares.dtype)
        return jnp.full(len(RUNGS), jnp.inf, squares.dtype), nothing

    def weaken(state: tuple[Array, Array], step: tuple[Array, Any]) -> tuple[Any, Any]:
        (before, is_hopeful), (penalties, is_distinct) = state, step
        losses, fitted = map_blocks(
            lambda ladder: jax.lax.cond(ladder[0], climb, skip, ladder[1]),
            (is_hopeful & is_distinct, penalties),
            block_size(len(penalties), 4 * fits * terms**2, cpu=1),
        )
        return (losses, (losses * margin < before).any(axis=1)), (losses, fitted)

    count = ladders.shape[1]
    first = jnp.full((count, len(RUNGS)), jnp.inf, squares.dtype), jnp.ones(count, bool)
    steps = ladders, menu.is_distinct(np.asarray(data.dictionary.basis.kind))
    losses, fitted = jax.lax.scan(weaken, first, steps)[1]
    losses = losses[tuple(menu.places)]
    pick = jnp.argmax(losses <= losses.min() * margin + 1e-12).astype(jnp.int32)
    strength, ladder, rung = jnp.asarray(menu.places)[:, pick]
    return pick, fitted[strength, ladder, :, :, rung].reshape(shape)
