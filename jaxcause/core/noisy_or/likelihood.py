"""Maximum likelihood under hazards >= 0, by Newton steps that the constrained solver takes.

With t the total hazard of a cell, the log-likelihood is sum events ln(1 - exp(-t)) - failures t.
It is concave, and the failures enter only through their count for each term. Later passes read
the cells with events alone, so they are quickest when those come first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core import constrained
from jaxcause.core.blocks import sum_blocks
from jaxcause.core.device import jit
from jaxcause.core.noisy_or.model import (
    CELL_BLOCK,
    SURE,
    Gram,
    PerCell,
    PerTerm,
    Presence,
    design,
    total_hazard,
)

Mask = Bool[Array, " 1+cause"]

_MOST_STEPS = 200


class Fit(NamedTuple):
    """Hazards, background first, and whether the iteration that found them converged."""

    hazards: PerTerm
    is_converged: Bool[Array, ""]


class Expansion(NamedTuple):
    """The log-likelihood, its gradient, and minus its Hessian."""

    value: Float[Array, ""]
    gradient: PerTerm
    information: Gram


class Likelihood(NamedTuple):
    present: Presence
    events: PerCell
    failures: PerTerm

    @classmethod
    def of(cls, present: Presence, events: PerCell, trials: PerCell) -> "Likelihood":
        return cls(present, events, term_totals(present, trials - events))

    def value(self, hazards: PerTerm) -> Float[Array, ""]:
        of_events = self._sum(lambda present, events: _of_events(hazards, present, events)[0])
        return of_events - self.failures @ jnp.minimum(hazards, SURE)

    def expand(self, hazards: PerTerm) -> Expansion:
        def block(present: Presence, events: PerCell) -> Expansion:
            value, slope, curvature = _of_events(hazards, present, events)
            terms = design(present, events.dtype)
            return Expansion(value, slope @ terms, terms.T @ (terms * curvature[:, None]))

        value, gradient, information = self._sum(block)
        value -= self.failures @ jnp.minimum(hazards, SURE)
        return Expansion(value, gradient - self.failures, information)

    def _sum(self, block: Callable[[Presence, PerCell], Any]) -> Any:
        return sum_blocks(block, (self.present, self.events), self.events > 0, CELL_BLOCK)


def _of_events(
    hazards: PerTerm, present: Presence, events: PerCell
) -> tuple[Float[Array, ""], PerCell, PerCell]:
    """The sum of events ln S, with each cell's slope and curvature in its total hazard."""
    total = jnp.where(events > 0, total_hazard(hazards, present), 1)
    rate = -jnp.expm1(-total)
    inverse = jnp.where(rate > 0, 1 / rate, 0)  # The value alone says that an event is impossible.
    slope = events * jnp.exp(-total) * inverse
    return events @ jnp.log(rate), slope, slope * inverse


class _Search(NamedTuple):
    hazards: PerTerm
    value: Float[Array, ""]
    step: PerTerm
    gain: Float[Array, ""]
    steps: Int[Array, ""]


def term_totals(present: Presence, amounts: PerCell) -> PerTerm:
    """The sum of `amounts` over all cells, and over those with each cause."""
    return sum_blocks(
        lambda present, amounts: amounts @ design(present, amounts.dtype),
        (present, amounts),
        amounts != 0,
        CELL_BLOCK,
    )


@jit
def fit_likelihood(
    present: Presence, events: PerCell, trials: PerCell, is_free: Mask | None = None
) -> Fit:
    """Fit to rows (one trial each) or cells. Terms that are not free, or never present, get 0.

    A cause that the event always followed has no finite optimum, and gets an infinite hazard.
    """
    events, trials = 1.0 * events, 1.0 * trials  # Counts may come as integers.
    likelihood = Likelihood.of(present, events, trials)
    exposure = term_totals(present, trials)
    is_free = (exposure > 0) if is_free is None else (exposure > 0) & is_free
    is_sure = is_free & (likelihood.failures == 0)
    # Start with the overall hazard spread evenly over the terms.
    overall = -jnp.log1p(-events.sum() / (exposure[0] * 1.01))
    start = jnp.where(is_free, overall * exposure[0] / jnp.sum(exposure * is_free), 0)
    hazards, _, is_converged = maximise(
        likelihood, jnp.where(is_sure, SURE, start), is_free & ~is_sure
    )
    return Fit(jnp.where(is_sure, jnp.inf, hazards), is_converged)


def newton_step(at: Expansion, hazards: PerTerm, is_free: Mask, forced: PerTerm) -> PerTerm:
    """The best step on the quadratic model. Terms that are not free move by `forced`."""
    lower, upper = jnp.where(is_free, -hazards, forced), jnp.where(is_free, jnp.inf, forced)
    # Damping keeps rounding errors from pushing the step along a flat direction.
    damping = jnp.finfo(hazards.dtype).eps ** 0.6 * jnp.diag(jnp.diag(at.information))
    return constrained.solve(at.information + damping, at.gradient, lower=lower, upper=upper).x


def maximise(
    likelihood: Likelihood, start: PerTerm, is_free: Mask
) -> tuple[PerTerm, Float[Array, ""], Bool[Array, ""]]:
    """The best hazards with those that are not free left at `start`, and the value there."""
    eps = jnp.finfo(start.dtype).eps
    zero = jnp.zeros_like(start)
    # Rounding in the gradient limits the gain that can be seen, in proportion to the events.
    events = likelihood.events.sum()
    tolerance = events * eps**1.3

    def attempt(best: _Search) -> _Search:
        hazards = best.hazards + best.step
        at = likelihood.expand(hazards)
        step = newton_step(at, hazards, is_free, zero)
        gain = jnp.where(jnp.isfinite(at.value), at.gradient @ step, 0)
        moved = _Search(hazards, at.value, step, gain, best.steps + 1)
        stayed = best._replace(step=best.step / 2, steps=best.steps + 1)
        is_better = at.value >= best.value - 100 * eps * (jnp.abs(best.value) + events)
        return jax.tree.map(lambda new, old: jnp.where(is_better, new, old), moved, stayed)

    infinity = jnp.array(jnp.inf, start.dtype)
    found = jax.lax.while_loop(
        lambda best: (best.gain > tolerance) & (best.steps < _MOST_STEPS),
        attempt,
        _Search(start, -infinity, zero, infinity, jnp.array(0)),
    )
    return found.hazards + found.step, found.value, found.gain <= tolerance
