"""Profile-likelihood intervals, which stay valid where a strength is zero or one."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcause.core import newton
from jaxcause.core.blocks import map_blocks
from jaxcause.core.device import block_size, jit
from jaxcause.core.gram import factorise
from jaxcause.core.inputs import as_floats
from jaxcause.core.noisy_or.brackets import Bracket
from jaxcause.core.noisy_or.cells import (
    Gram,
    Mask,
    PerCell,
    PerTerm,
    Presence,
    Scalar,
    sum_cells,
    term_totals,
    times,
)
from jaxcause.core.noisy_or.likelihood import MOST_STEPS, Expansion, Likelihood
from jaxcause.core.noisy_or.model import strength, total_hazard

# Refitting at every trial limit takes about terms^3 (cells with events + 10 terms) products.
_EXACT_WORK = 3e9
# A sure cause's hazard here: its strength rounds to 1, and a step back from it keeps its digits.
_CEILING = 40.0
_CPU_SEARCHES = 64


class Profile(NamedTuple):
    """Limits of the strengths, and the rise in deviance when each is set to zero."""

    low: PerTerm
    high: PerTerm
    deviance_at_zero: PerTerm
    is_converged: Mask


class _Optimum(NamedTuple):
    """Column k of `tangents` is how all hazards follow hazard k, until a bound interferes."""

    likelihood: Likelihood
    hazards: PerTerm
    at: Expansion
    is_refitted: Mask
    tangents: Gram
    odds: PerCell  # against the event, or zero in a cell without events

    @classmethod
    def of(cls, likelihood: Likelihood, hazards: PerTerm, is_free: Mask) -> "_Optimum":
        hazards = jnp.minimum(hazards, _CEILING)
        at, is_refitted = likelihood.expand(hazards), is_free & (hazards < _CEILING)
        is_inside = is_refitted & (hazards > 0)
        covariance = factorise(at.information, is_inside, at.damping).inverse()
        from_bound = jnp.eye(len(hazards), dtype=hazards.dtype) - covariance @ at.information
        tangents = jnp.where(is_inside[None], covariance / jnp.diag(covariance)[None], from_bound)
        odds = 1 / jnp.expm1(total_hazard(hazards, likelihood.present))
        odds = jnp.where(likelihood.events > 0, odds, 0)
        return cls(likelihood, hazards, at, is_refitted, tangents, odds)

    def guesses(self, critical: Scalar) -> tuple[PerTerm, PerTerm]:
        """The limits of the quadratic model, bent by each term's own third derivative."""
        (present, events, *_), odds, (_, slope, information) = self.likelihood, self.odds, self.at
        curvature = jnp.sum(self.tangents * (information @ self.tangents), axis=0)
        third = term_totals(present, events * odds * (1 + odds) * (1 + 2 * odds))
        skew = jnp.where(third > 0, third / jnp.diag(information) / 6, 0)
        reach = critical**2 / (jnp.sqrt(slope**2 + critical**2 * jnp.maximum(curvature, 0)) - slope)
        reach = jnp.where(reach > 0, jnp.minimum(reach, 3), 3)
        bend = jnp.exp(jnp.minimum(skew * reach, 1))
        low = strength(jnp.maximum(self.hazards - reach / bend, 0))
        return jnp.where(self.is_refitted, low, 0.5), strength(self.hazards + reach * bend)

    def rounding(self) -> Scalar:
        """With very many trials, this sets how closely a limit can be found."""
        return 10 * jnp.finfo(self.hazards.dtype).eps * jnp.abs(self.at.value)


def is_refitting_cheap(terms: int, cells_with_events: Array | int) -> Any:
    """Whether the profile should be exact. `terms` counts the background."""
    return cells_with_events <= _EXACT_WORK / terms**3 - 10 * terms


@jit(static_argnames="exact")
def profile(
    hazards: PerTerm,
    present: Presence,
    events: PerCell,
    trials: PerCell,
    is_free: Mask,
    critical: Scalar | float = 1.959963984540054,
    *,
    exact: bool | None = True,
) -> Profile:
    """Each strength's range over which the deviance rises by less than `critical` squared.

    Without `exact`, the other hazards follow the quadratic model at the optimum and are not
    refitted. The likelihood is still exact, and no further Gram matrix is needed. None chooses
    by the work that refitting would take.
    """
    hazards, events, trials = as_floats(hazards, events, trials)
    critical, is_free, terms = jnp.asarray(critical, events.dtype), is_free != 0, len(hazards)
    optimum = _Optimum.of(Likelihood.of(present, events, trials), hazards, is_free)
    first = Bracket.begin(strength(optimum.hazards), *optimum.guesses(critical), is_free)
    # A little of every hazard makes all the events possible.
    nudge = optimum.is_refitted * events.sum() / trials.sum() * (0.01 / terms)
    refit = partial(_refitted, optimum, nudge, critical)
    follow = partial(_followed, optimum, critical)

    if exact is None and is_refitting_cheap(terms, len(events)):
        exact = True
    if exact is None and is_refitting_cheap(terms, 0):
        # Not a `cond`: under `vmap` that would run both in full. Each skips what is done.
        is_cheap = is_refitting_cheap(terms, jnp.sum(events > 0))
        found = refit(first._replace(is_done=first.is_done | ~is_cheap))
        found = follow(found._replace(is_done=jnp.where(is_cheap, found.is_done, first.is_done)))
    else:
        found = refit(first) if exact else follow(first)
    low, high, _ = found.trial.reshape(3, terms)
    is_converged = found.is_done.reshape(3, terms).all(axis=0)
    return Profile(low, high, found.last_deviance[2 * terms :], is_converged)


def _refitted(optimum: _Optimum, nudge: PerTerm, critical: Scalar, first: Bracket) -> Bracket:
    """Each turn is one Newton trial. Once the refit is close enough, the bracket moves as well."""
    likelihood, hazards, at, is_refitted, tangents, _ = optimum
    tolerance = critical * jnp.clip(optimum.rounding(), 1e-7, 0.02)

    def deviance(loss: Scalar, promised: Scalar) -> Scalar:
        return 2 * (at.value + loss - promised)

    def search(bracket: Bracket) -> Bracket:
        is_term = jnp.arange(len(hazards)) == bracket.term

        def restart(bracket: Bracket, near: PerTerm) -> newton.Search:
            """Along the tangent from the last fit, with every event kept possible."""
            move = (bracket.hazard - near[bracket.term]) * tangents[:, bracket.term]
            start = jnp.maximum(near + jnp.where(is_refitted, move, 0), near / 4)
            start = jnp.where(bracket.trial == 0, jnp.maximum(start, nudge), start)
            return newton.begin(jnp.where(is_term, bracket.hazard, start), jnp.zeros_like(critical))

        def turn(state: tuple[Bracket, newton.Search]) -> tuple[Bracket, newton.Search]:
            bracket, fit = state
            trial = likelihood.examine(fit.next_point, is_refitted & ~is_term)
            # Far from the limit a rough fit will do, as it only has to point the way.
            miss = jnp.abs(deviance(trial.loss, trial.kept) - critical**2)
            is_close = trial.kept <= 1e-3 * jnp.where(bracket.is_test, 1e-7, jnp.minimum(miss, 1))
            fit = newton.advance(fit, trial._replace(is_last=trial.is_last | is_close))
            narrowed = bracket.narrowed(deviance(fit.loss, fit.kept), critical, tolerance)
            again = restart(narrowed, jnp.maximum(fit.next_point, fit.point / 4))
            return jax.tree.map(partial(jnp.where, fit.is_done), (narrowed, again), (bracket, fit))

        return jax.lax.while_loop(
            lambda state: state[0].is_unfinished & (state[1].steps < MOST_STEPS),
            turn,
            (bracket, restart(bracket, hazards)),
        )[0]

    entries = len(hazards) * (len(likelihood.events) + 4 * len(hazards))
    return map_blocks(search, first, block_size(len(first.term), entries, cpu=1))


def _followed(optimum: _Optimum, critical: Scalar, first: Bracket) -> Bracket:
    """Each turn is one pass over the cells, for as many unfinished searches as suit the device."""
    likelihood, hazards, at, is_refitted, tangents, odds = optimum
    tolerance = critical * jnp.clip(optimum.rounding(), 1e-3, 0.02)
    size = block_size(len(first.term), len(odds), cpu=_CPU_SEARCHES)

    def step_of(bracket: Bracket) -> PerTerm:
        is_term = jnp.arange(len(hazards)) == bracket.term
        others = is_refitted & ~is_term
        move = jnp.minimum(bracket.hazard, _CEILING) - hazards[bracket.term]
        step = move * jnp.where(is_refitted[bracket.term], tangents[:, bracket.term], is_term)
        is_released = (hazards == 0) & (at.gradient > at.information @ step)
        meets_bound = (others & (is_released | (hazards + step < 0))).any()
        is_bent = meets_bound & is_refitted[bracket.term] & bracket.is_unfinished
        return jax.lax.cond(is_bent, lambda: at.step(hazards, others, is_term * move), lambda: step)

    def turn(brackets: Bracket) -> Bracket:
        (chosen,) = jnp.nonzero(brackets.is_unfinished, size=size, fill_value=len(first.term))
        some = jax.tree.map(lambda field: field.at[chosen].get(mode="clip"), brackets)
        steps = map_blocks(step_of, some, block_size(size, 4 * len(hazards) ** 2, cpu=1))
        curved = partial(_curved_part, steps.T.astype(jnp.float32))
        rise = steps @ at.gradient + sum_cells(
            curved, likelihood.present, likelihood.events, odds, entries=size
        )
        some = some.narrowed(-2 * rise, critical, tolerance)
        return jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), brackets, some)

    return jax.lax.while_loop(lambda brackets: brackets.is_unfinished.any(), turn, first)


def _curved_part(
    steps: Float[Array, "1+cause search"], block: Presence, events: PerCell, odds: PerCell
) -> Float[Array, " search"]:
    """The change in the log-likelihood over each step, less its linear part.

    The cells' parts all have one sign and each is found to 2e-5 of itself, so float32 will do,
    and its logarithms are three times as quick.
    """
    move, odds = times(block, steps), odds.astype(steps.dtype)[:, None]
    growth = -odds * jnp.expm1(-move)  # of the cell's rate, as a share of itself
    direct = jnp.where(growth > 1e-6 - 1, jnp.log1p(growth), -jnp.inf) - odds * move
    small = move * (1 + odds)
    series = odds * move * small * ((small + odds * move) / 6 - 0.5)
    parts = jnp.where(jnp.abs(small) < 6e-3, series, direct)
    return (events.astype(steps.dtype) @ parts).astype(events.dtype)
