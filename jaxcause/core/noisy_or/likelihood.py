"""Maximum likelihood under hazards >= 0, by Newton steps that the constrained solver takes.

With t the total hazard of a cell, the log-likelihood is sum events ln(1 - exp(-t)) - failures t.
It is concave, and the failures enter only through their count for each term. Later passes read
the cells with events alone, so they are quickest when those come first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxcause.core import constrained, newton
from jaxcause.core.device import jit
from jaxcause.core.inputs import as_floats
from jaxcause.core.noisy_or.cells import (
    Gram,
    Mask,
    PerCell,
    PerTerm,
    Presence,
    Scalar,
    gram,
    sum_cells,
    term_totals,
    times,
    totals,
)
from jaxcause.core.noisy_or.model import SURE

MOST_STEPS = 200


class Fit(NamedTuple):
    """Hazards, background first, and whether the iteration that found them converged."""

    hazards: PerTerm
    is_converged: Bool[Array, ""]


class Expansion(NamedTuple):
    """The log-likelihood, its gradient, and minus its Hessian."""

    value: Scalar
    gradient: PerTerm
    information: Gram

    @property
    def damping(self) -> PerTerm:
        """Keeps rounding errors from pushing a step along a flat direction."""
        return jnp.finfo(self.value.dtype).eps ** 0.6 * jnp.diag(self.information)

    def step(self, hazards: PerTerm, is_free: Mask, forced: PerTerm | float = 0.0) -> PerTerm:
        """The best step on the quadratic model. Terms that are not free move by `forced`."""
        lower, upper = jnp.where(is_free, -hazards, forced), jnp.where(is_free, jnp.inf, forced)
        curvature = self.information + jnp.diag(self.damping)
        return constrained.solve(curvature, self.gradient, lower=lower, upper=upper).x


class Likelihood(NamedTuple):
    present: Presence
    events: PerCell
    failures: PerTerm
    all_events: Scalar

    @classmethod
    def of(cls, present: Presence, events: PerCell, trials: PerCell) -> "Likelihood":
        return cls(present, events, term_totals(present, trials - events), events.sum())

    def expand(self, hazards: PerTerm) -> Expansion:
        hazards = jnp.minimum(hazards, SURE)

        def of_events(block: Presence, events: PerCell) -> Expansion:
            total = jnp.where(events > 0, times(block, hazards), 1)
            rate = -jnp.expm1(-total)
            inverse = jnp.where(rate > 0, 1 / rate, 0)  # The value alone says what is impossible.
            slope = events * jnp.exp(-total) * inverse
            value = events @ jnp.log(rate)
            return Expansion(value, totals(block, slope), gram(block, slope * inverse))

        value, gradient, information = sum_cells(of_events, self.present, self.events)
        return Expansion(value - self.failures @ hazards, gradient - self.failures, information)

    def examine(self, hazards: PerTerm, is_free: Mask) -> newton.Trial:
        """A Newton trial for the free hazards. It keeps the rise that its step promises."""
        at, eps = self.expand(hazards), jnp.finfo(hazards.dtype).eps
        is_possible = jnp.isfinite(at.value)
        step = jnp.where(is_possible, at.step(hazards, is_free), 0)
        gain = at.gradient @ step
        return newton.Trial(
            loss=-at.value,
            rounding=jnp.where(is_possible, 100 * eps * (jnp.abs(at.value) + self.all_events), 0),
            step=step,
            # Rounding in the gradient limits the gain that shows, in proportion to the events.
            is_last=gain <= self.all_events * eps**1.3,
            kept=gain - step @ at.information @ step / 2,
        )


@jit
def fit_likelihood(
    present: Presence, events: PerCell, trials: PerCell, is_free: Mask | None = None
) -> Fit:
    """Fit to rows (one trial each) or cells. Terms that are not free, or never present, get 0.

    A cause that the event always followed has no finite optimum, and gets an infinite hazard.
    """
    events, trials = as_floats(events, trials)
    likelihood = Likelihood.of(present, events, trials)
    exposure = term_totals(present, trials)
    is_free = (exposure > 0) if is_free is None else (exposure > 0) & (is_free != 0)
    is_sure = is_free & (likelihood.failures == 0)
    # Start with the overall hazard spread evenly over the terms.
    overall = -jnp.log1p(-events.sum() / (exposure[0] * 1.01))
    start = jnp.where(is_free, overall * exposure[0] / jnp.sum(exposure * is_free), 0)
    found = newton.minimise(
        lambda search: likelihood.examine(search.next_point, is_free & ~is_sure),
        jnp.where(is_sure, SURE, start),
        MOST_STEPS,
        kept=jnp.zeros_like(overall),
    )
    return Fit(jnp.where(is_sure, jnp.inf, found.next_point), found.is_done)
