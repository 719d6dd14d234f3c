"""The maximum of a penalised likelihood by Newton's method, one pass over the rows a step."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcause.core import newton
from jaxcause.core.device import jit
from jaxcause.core.effects import design as sums
from jaxcause.core.effects.design import Maps, Mask, PerColumn, Square, each_outcome, tolerance
from jaxcause.core.effects.families import Family
from jaxcause.core.effects.noise import terms_of
from jaxcause.core.effects.passes import Block, Blocks, Whole, add_up
from jaxcause.core.effects.shrinkage import Penalty, penalised_minimum

MAX_STEPS = 100


class Progress(NamedTuple):
    """What the search remembers with its best point. In use, every field has an outcome axis."""

    information: Square
    scale: Float[Array, ""]  # The mean information at the start, against which "flat" is judged.
    is_step_short: Bool[Array, ""]
    is_converged: Bool[Array, ""]
    is_separated: Bool[Array, ""]


class _Sums(NamedTuple):
    curvature: sums.Moments
    score: Float[Array, "cell feature"]
    loss: Float[Array, ""]
    magnitude: Float[Array, ""]


def maximise(
    blocks: Blocks,
    maps: Maps,
    start: Float[Array, "outcome column"],
    penalty: Penalty,
    is_kept: Mask,
    family: Family,
) -> newton.Search:
    """The finished search, which keeps a `Progress`."""
    (outcomes, width), (cells, features, _) = start.shape, maps.shape

    def zeros(*shape: int, dtype: Any = maps.dtype) -> Any:
        return np.zeros((outcomes, *shape), dtype)

    def sums_at(search: newton.Search) -> _Sums:
        zero = _Sums(zeros(cells, features, features), zeros(cells, features), zeros(), zeros())
        return add_up(partial(_add_sums, maps=maps, search=search, family=family), zero, blocks)

    problem = penalty, maps, is_kept, family
    kept = Progress(zeros(width, width), zeros(), *[zeros(dtype=bool)] * 3)
    if isinstance(blocks, Whole):
        return newton.minimise(lambda at: _trial(at, sums_at(at), *problem), start, MAX_STEPS, kept)
    search = _begin(start, kept)
    while newton.is_unfinished(jax.device_get(search), MAX_STEPS):
        search = _advance(search, sums_at(search), *problem)
    return search


def diverging_directions(last: Progress, penalty: Penalty, is_kept: Mask) -> Square:
    """Under separation, the directions in which the coefficients run off, as columns."""
    values, vectors = jnp.linalg.eigh(_stiffness(last.information, last.scale, penalty, is_kept))
    return vectors * (last.is_separated & (values < 100 * _flatness(values)))[None, :]


@jit(static_argnames="family")
def _add_sums(
    total: _Sums, block: Block, maps: Maps, search: newton.Search, family: Family
) -> _Sums:
    weights = block.weights * block.counts

    def for_outcome(outcome: Array, coefficients: PerColumn) -> _Sums:
        terms = terms_of(block, maps, coefficients, outcome, family)
        return _Sums(
            sums.cell_moments(block.design, weights * terms.curvature, len(maps)),
            sums.cell_sums(block.design, weights * terms.score, len(maps)),
            weights @ terms.loss,
            weights @ jnp.abs(terms.loss),
        )

    return jax.tree.map(jnp.add, total, jax.vmap(for_outcome)(block.outcome, search.next_point))


def _trial(
    search: newton.Search, found: _Sums, penalty: Penalty, maps: Maps, is_kept: Mask, family: Family
) -> newton.Trial:
    """The search ends one step after a short one, with the information at the optimum itself."""

    def for_outcome(search: newton.Search, found: _Sums, penalty: Penalty) -> newton.Trial:
        point, is_converged = search.next_point, search.kept.is_step_short
        information = sums.gram(found.curvature, maps)
        score = sums.column_sums(found.score, maps)
        proposal = penalised_minimum(information, score, point, penalty, is_kept)
        step = proposal - point
        first_scale = jnp.trace(information) / is_kept.sum(dtype=step.dtype)
        scale = jnp.where(search.steps == 0, first_scale, search.kept.scale)

        # A step that stays long while the likelihood along it flattens is heading for infinity.
        bend = step @ _stiffness(information, scale, penalty, is_kept) @ step
        is_separated = (bend < _flatness(step) * (step @ step)) & (not family.has_dispersion)
        is_short = step @ step <= tolerance(step, 0.8) * jnp.maximum(1, proposal @ proposal)
        return newton.Trial(
            loss=found.loss + penalty.at(point),
            rounding=jnp.where(is_converged, jnp.inf, tolerance(step, 0.75) * found.magnitude),
            step=step,
            is_last=is_converged | is_separated | ~jnp.isfinite(step).all(),
            kept=Progress(information, scale, is_short, is_converged, is_separated & ~is_converged),
        )

    return each_outcome(for_outcome, search, found, penalty)


_begin = jit(newton.begin)


@jit(static_argnames="family")
def _advance(
    search: newton.Search, found: _Sums, penalty: Penalty, maps: Maps, is_kept: Mask, family: Family
) -> newton.Search:
    return newton.advance(search, _trial(search, found, penalty, maps, is_kept, family))


def _stiffness(information: Square, scale: Array, penalty: Penalty, is_kept: Mask) -> Square:
    """The relative information, plus 1 for each coefficient that is held or penalised."""
    is_held = ~is_kept | (penalty.square > 0)
    if penalty.absolute is not None:
        is_held |= penalty.absolute > 0
    return information / scale + jnp.diag(is_held.astype(information.dtype))


def _flatness(like: Array) -> float:
    return tolerance(like, 0.62)
