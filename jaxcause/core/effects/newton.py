"""Newton's method for a penalised likelihood, one pass over the rows at a time."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.device import jit
from jaxcause.core.effects import design as sums
from jaxcause.core.effects.design import Block, Maps, PerColumn, Square, each_outcome, tolerance
from jaxcause.core.effects.families import Family
from jaxcause.core.effects.shrinkage import Mask, Penalty, minimise

MAX_STEPS = 100

Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]


class Search(NamedTuple):
    """The best point so far, and the next to try. In use, every field has an outcome axis."""

    coefficients: PerColumn
    information: Square
    loss: Float[Array, ""]
    trial: PerColumn
    scale: Float[Array, ""]  # The mean information at the start, against which "flat" is judged.
    is_last_step: Bool[Array, ""]
    is_converged: Bool[Array, ""]
    is_separated: Bool[Array, ""]
    is_done: Bool[Array, ""]
    num_steps: Int[Array, ""]


class _Sums(NamedTuple):
    curvature: sums.Moments
    score: Float[Array, "cell feature"]
    loss: Float[Array, ""]
    magnitude: Float[Array, ""]


def python_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop` for blocks that are read as they are needed, and so cannot be traced."""
    while condition(state):
        state = body(state)
    return state


def total(parts: Iterable[Any]) -> Any:
    """The sum of pytrees of one structure."""
    result = None
    for part in parts:
        result = part if result is None else _add(result, part)
    return result


def search(
    blocks: Iterable[Block],
    maps: Maps,
    start: Float[Array, "outcome column"],
    penalty: Penalty,
    is_kept: Mask,
    family: Family,
    loop: Loop,
) -> Search:
    def step(state: Search) -> Search:
        found = total(_block_sums(block, maps, state.trial, family) for block in blocks)
        return _advance(state, found, penalty, maps, is_kept, family)

    return loop(lambda state: ~state.is_done.all(), step, _begin(start))


def diverging_directions(state: Search, penalty: Penalty, is_kept: Mask) -> Square:
    """Under separation, the directions in which the coefficients run off, as columns."""
    values, vectors = jnp.linalg.eigh(_stiffness(state.information, state.scale, penalty, is_kept))
    return vectors * (state.is_separated & (values < 100 * _flatness(values)))[None, :]


@jit
def _add(left: Any, right: Any) -> Any:
    return jax.tree.map(jnp.add, left, right)


@jit
@jax.vmap
def _begin(start: PerColumn) -> Search:
    no, zero = jnp.array(False), jnp.zeros((), start.dtype)
    information = jnp.zeros(2 * start.shape, start.dtype)
    return Search(start, information, zero + jnp.inf, start, zero, no, no, no, no, jnp.int32(0))


@jit(static_argnames="family")
def _block_sums(block: Block, maps: Maps, coefficients: Array, family: Family) -> _Sums:
    weights = block.weights * block.counts

    def for_outcome(outcome: Array, coefficients: PerColumn) -> _Sums:
        predictor = sums.predict(block.design, maps, coefficients) + block.offset
        terms = family.terms(jnp.where(weights > 0, predictor, 0), outcome)
        return _Sums(
            sums.cell_moments(block.design, weights * terms.curvature, len(maps)),
            sums.cell_sums(block.design, weights * terms.score, len(maps)),
            weights @ terms.loss,
            weights @ jnp.abs(terms.loss),
        )

    return jax.vmap(for_outcome)(block.outcome, coefficients)


@jit(static_argnames="family")
def _advance(
    state: Search, found: _Sums, penalty: Penalty, maps: Maps, is_kept: Mask, family: Family
) -> Search:
    def for_outcome(state: Search, found: _Sums, penalty: Penalty) -> Search:
        information = sums.gram(found.curvature, maps)
        score = sums.column_sums(found.score, maps)
        loss = found.loss + penalty.at(state.trial)
        proposal = minimise(information, score, state.trial, penalty, is_kept)
        step = proposal - state.trial
        scale = jnp.where(state.num_steps == 0, jnp.trace(information) / is_kept.sum(), state.scale)

        # A step that stays long while the likelihood along it flattens is heading for infinity.
        bend = step @ _stiffness(information, scale, penalty, is_kept) @ step
        is_separated = (bend < _flatness(step) * (step @ step)) & (not family.has_dispersion)
        is_short = step @ step <= tolerance(step, 0.8) * jnp.maximum(1, proposal @ proposal)
        accepted = Search(
            coefficients=state.trial,
            information=information,
            loss=loss,
            trial=proposal,
            scale=scale,
            is_last_step=is_short,
            is_converged=state.is_last_step,
            is_separated=is_separated & ~state.is_last_step,
            is_done=state.is_last_step | is_separated | ~jnp.isfinite(step).all(),
            num_steps=state.num_steps,
        )
        halved = state._replace(trial=(state.coefficients + state.trial) / 2)
        is_better = state.is_last_step | (
            loss <= state.loss + tolerance(step, 0.75) * found.magnitude
        )
        moved = _either(is_better, accepted, halved)
        num_steps = state.num_steps + 1
        moved = moved._replace(
            num_steps=num_steps, is_done=moved.is_done | (num_steps >= MAX_STEPS)
        )
        return _either(state.is_done, state, moved)

    return each_outcome(for_outcome, state, found, penalty)


def _stiffness(information: Square, scale: Array, penalty: Penalty, is_kept: Mask) -> Square:
    """The relative information, plus 1 for each coefficient that is held or penalised."""
    is_held = ~is_kept | (penalty.square > 0)
    if penalty.absolute is not None:
        is_held |= penalty.absolute > 0
    return information / scale + jnp.diag(is_held.astype(information.dtype))


def _flatness(like: Array) -> float:
    return tolerance(like, 0.62)


def _either(condition: Array, left: Search, right: Search) -> Search:
    return jax.tree.map(partial(jnp.where, condition), left, right)
