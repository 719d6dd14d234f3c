"""The one Newton loop: try a step, keep it if the loss did not rise, and otherwise halve it.

A problem supplies `examine`, which looks at a trial point and proposes the next step. That step
may be projected, proximal or corrected by secants. Several problems run in the same passes if
every field has their axes in front.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Trial(NamedTuple):
    """The loss at a point, the rise in it that rounding can explain, and the step from there.

    `is_last` ends the search if the point is accepted. `kept` is any tree to remember with it.
    """

    loss: Float[Array, "*problem"]
    rounding: Float[Array, "*problem"] | float
    step: Float[Array, "*problem parameter"]
    is_last: Bool[Array, "*problem"]
    kept: Any = None


class Search(NamedTuple):
    """The best point so far with what its `Trial` gave. `is_done` is false if steps ran out."""

    point: Float[Array, "*problem parameter"]
    loss: Float[Array, "*problem"]
    step: Float[Array, "*problem parameter"]
    is_done: Bool[Array, "*problem"]
    steps: Int[Array, "*problem"]
    kept: Any = None

    @property
    def next_point(self) -> Float[Array, "*problem parameter"]:
        """The point to examine. After the last trial it is one step better than `point`."""
        return self.point + self.step


def minimise(
    examine: Callable[[Search], Trial],
    start: Float[Array, "*problem parameter"],
    most_steps: int,
    kept: Any = None,
) -> Search:
    """`examine` looks at `search.next_point`. `kept` has the shapes of its `Trial.kept`."""
    return jax.lax.while_loop(
        lambda search: is_unfinished(search, most_steps),
        lambda search: advance(search, examine(search)),
        begin(start, kept),
    )


def begin(start: Float[Array, "*problem parameter"], kept: Any = None) -> Search:
    problems = start.shape[:-1]
    loss = jnp.full(problems, jnp.inf, start.dtype)
    no_steps = jnp.zeros(problems, jnp.int32)
    return Search(start, loss, jnp.zeros_like(start), jnp.zeros(problems, bool), no_steps, kept)


def is_unfinished(search: Search, most_steps: int) -> Bool[Array, ""]:
    return (~search.is_done & (search.steps < most_steps)).any()


def advance(search: Search, trial: Trial) -> Search:
    """One turn of `minimise`, for a caller whose rows come in chunks. A NaN loss is refused."""
    steps = search.steps + 1
    moved = Search(search.next_point, trial.loss, trial.step, trial.is_last, steps, trial.kept)
    halved = search._replace(step=search.step / 2, steps=steps)
    is_better = trial.loss <= search.loss + trial.rounding
    return _where(search.is_done, search, _where(is_better, moved, halved))


def _where(condition: Bool[Array, "*problem"], left: Search, right: Search) -> Search:
    def choose(left: Array, right: Array) -> Array:
        trailing = tuple(range(condition.ndim, jnp.ndim(left)))
        return jnp.where(jnp.expand_dims(condition, trailing), left, right)

    return jax.tree.map(choose, left, right)
