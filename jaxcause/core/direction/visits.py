"""The one loop that evaluates the likelihood, for whichever models and points a step asks.

Steps whose blocks have one shape share a copy of it in the program. On a CPU that is all of them,
which shortens compiling. On an accelerator each step is a single block of its own shape.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcause.core.device import block_size
from jaxcause.core.direction.parameters import COEFFICIENT
from jaxcause.core.direction.posterior import Posteriors
from jaxcause.core.direction.proposal import Proposal, Search, draw
from jaxcause.core.direction.records import choose, filled, take
from jaxcause.core.direction.rows import SUMMARY_ROWS, Rows

# On a CPU, rows or points left over from whole vectors would cost ten times as much each.
_VECTOR = 16
_COMPONENT_ENTRIES = 256
_NO_MODEL = 2**31 - 1


class Points(NamedTuple):
    """The first `used` columns of `table`: uniforms, or else offsets in standard deviations."""

    table: Float[Array, "unknown point"]
    used: ArrayLike
    are_uniforms: ArrayLike


class State(NamedTuple):
    """`is_wanted` marks the models to visit next: in the same step if it `is_repeated`."""

    search: Search
    is_wanted: Bool[Array, " model"]
    is_repeated: Bool[Array, ""]
    findings: Any


class Visit(NamedTuple):
    """The first `used` of `models` were visited, each at `points` points. The rest are no model.

    `values` is the log density at an offset, or the log weight of a draw.
    """

    models: Int[Array, " slot"]
    used: Int[Array, ""]
    points: Int[Array, ""]
    b: Float[Array, " value"]
    values: Float[Array, " value"]

    def at(self, slots: Int[Array, " some"], width: int) -> tuple[Array, Array, Array]:
        """These slots' models, and a row of b and of values for each, filled with no weight."""
        models = jnp.take(self.models, slots, fill_value=_NO_MODEL)
        index = slots[:, None] * self.points + jnp.arange(width)
        values = jnp.where(jnp.arange(width) < self.points, self.values[index], -jnp.inf)
        return models, self.b[index], values


class Step(NamedTuple):
    """Visit the wanted models, of which there are at most `models`, and absorb what is found."""

    rows: Rows
    points: Points
    models: int
    absorb: Callable[[State, Visit], State]


def run_steps(posteriors: Posteriors, steps: Sequence[Step], state: State) -> State:
    longest = max(len(step.rows.weights) for step in steps)
    for shape, group in groupby(steps, partial(_block_shape, longest)):
        state = _run_group(posteriors, list(group), shape, state)
    return state


def fold_blocks(
    update: Callable[[Array, Any], Any], carry: Any, count: Int[Array, ""], most: int, size: int
) -> Any:
    """`update(indices, carry)` for the blocks that cover 0 to `count`, which is at most `most`."""
    indices = jnp.arange(size)
    if most <= size:
        return update(indices, carry)
    return lax.fori_loop(0, -(-count // size), lambda i, c: update(i * size + indices, c), carry)


def _block_shape(longest: int, step: Step) -> tuple[int, int]:
    """How many points and how many rows are taken at once."""
    if longest <= SUMMARY_ROWS:
        cpu_rows = _round_up(longest, _VECTOR)
        cpu_points = _round_up(2**17 // max(cpu_rows, 64), _VECTOR)
    else:
        # Few models are left by then, and a batch that is half empty costs as much as a full one.
        cpu_rows, cpu_points = (128, 512) if longest <= 4096 else (SUMMARY_ROWS, 208)
    points, rows = step.models * step.points.table.shape[1], len(step.rows.weights)
    rows = block_size(max(rows, cpu_rows), cpu_points, cpu=cpu_rows)
    return block_size(max(points, cpu_points), rows + _COMPONENT_ENTRIES, cpu=cpu_points), rows


def _run_group(
    posteriors: Posteriors, steps: list[Step], shape: tuple[int, int], state: State
) -> State:
    absorbers = list(dict.fromkeys(step.absorb for step in steps))
    inputs = [(step.rows, step.points, absorbers.index(step.absorb)) for step in steps]
    slots = max(step.models for step in steps)
    most = max(step.models * step.points.table.shape[1] for step in steps)

    def turn(carry: tuple[Any, State]) -> tuple[Any, State]:
        position, state = carry
        rows, points, branch = choose(position, inputs) if len(steps) > 1 else inputs[0]
        count = state.is_wanted.sum()
        (models,) = jnp.nonzero(state.is_wanted, size=slots, fill_value=_NO_MODEL)
        found = _evaluate(posteriors, state.search.trial, models, count, points, rows, most, shape)
        visit = Visit(models, count, jnp.asarray(points.used), *found)
        state = lax.switch(branch, absorbers, state._replace(is_repeated=jnp.bool(False)), visit)
        return position + ~state.is_repeated, state

    return lax.while_loop(lambda carry: carry[0] < len(steps), turn, (jnp.int32(0), state))[1]


def _evaluate(
    posteriors: Posteriors,
    proposals: Proposal,
    models: Int[Array, " slot"],
    count: Int[Array, ""],
    points: Points,
    rows: Rows,
    most: int,
    shape: tuple[int, int],
) -> tuple[Float[Array, " value"], Float[Array, " value"]]:
    size, block = shape
    rows = Rows(*(filled(part, _round_up(part.shape[-1], block)) for part in rows))

    def place(model: Int[Array, ""], point: Float[Array, " unknown"]) -> tuple[Array, Array]:
        near = take(proposals, model)
        theta, log_proposal = draw(near, posteriors.plateau(model), point)
        theta = jnp.where(points.are_uniforms, theta, near.centre + near.scale @ point)
        return theta, jnp.where(points.are_uniforms, log_proposal, 0)

    def update(indices: Int[Array, " batch"], found: tuple[Array, ...]) -> tuple[Array, ...]:
        slots, columns = jnp.divmod(indices, points.used)
        theta, log_proposal = jax.vmap(place)(models[slots], points.table.T[columns])
        values = posteriors.log_density(models[slots], theta, rows, block) - log_proposal
        return tuple(
            lax.dynamic_update_slice(whole, part, indices[:1])
            for whole, part in zip(found, (theta[:, COEFFICIENT], values), strict=True)
        )

    empty = jnp.zeros(_round_up(most, size), rows.weights.dtype)
    return fold_blocks(update, (empty, empty), count * points.used, most, size)


def _round_up(count: int, step: int) -> int:
    return -(-count // step) * step
