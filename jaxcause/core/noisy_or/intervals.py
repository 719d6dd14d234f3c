"""Profile-likelihood intervals, which stay valid where a strength is zero or one."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.device import jit, small_lapack_batches
from jaxcause.core.noisy_or.likelihood import Likelihood, Mask, maximise, newton_step
from jaxcause.core.noisy_or.model import SURE, PerCell, PerTerm, Presence, strength

Scalar = Float[Array, ""]

_MOST_STEPS = 60
# Limits that share one pass over the cells, when the cells are what takes the time.
_BATCH = 32


class Profile(NamedTuple):
    """Limits of the strengths, and the rise in deviance when each is set to zero."""

    low: PerTerm
    high: PerTerm
    deviance_at_zero: PerTerm
    is_converged: Mask


class _Bracket(NamedTuple):
    """A search for where the root of the deviance reaches its critical value."""

    inside: Scalar
    outside: Scalar
    last: Scalar
    last_miss: Scalar
    trial: Scalar
    first_deviance: Scalar
    is_done: Bool[Array, ""]
    steps: Int[Array, ""]


@jit(static_argnames="exact")
def profile(
    hazards: PerTerm,
    present: Presence,
    events: PerCell,
    trials: PerCell,
    is_free: Mask,
    critical: Scalar | float = 1.959963984540054,
    *,
    exact: bool = True,
) -> Profile:
    """Each strength's range over which the deviance rises by less than `critical` squared.

    Without `exact`, the other hazards follow the quadratic model at the optimum and are not
    refitted. The likelihood is still exact, and no further Gram matrix is needed.
    """
    events, trials = 1.0 * events, 1.0 * trials  # Counts may come as integers.
    likelihood = Likelihood.of(present, events, trials)
    hazards = jnp.minimum(hazards, SURE)
    best = likelihood.expand(hazards)
    is_refitted = is_free & (hazards < SURE)
    terms = jnp.arange(len(hazards))
    # A little of every hazard, so that each refit starts where all the events are possible.
    nudged = hazards + is_refitted * 0.01 * events.sum() / trials.sum() / len(terms)
    # With very many trials, rounding in the log-likelihood sets how closely a limit can be found.
    rounding = 10 * jnp.finfo(events.dtype).eps * jnp.abs(best.value)
    tolerance = critical * jnp.clip(rounding, 1e-7 if exact else 1e-3, 0.02)

    def deviance(term: Array, value: Scalar) -> Scalar:
        is_term, hazard = terms == term, jnp.minimum(-jnp.log1p(-value), SURE)
        others = is_refitted & ~is_term
        if exact:
            found = maximise(likelihood, jnp.where(is_term, hazard, nudged), others)[1]
        else:
            forced = jnp.where(is_term & is_refitted, hazard - hazards, 0)
            moved = hazards + newton_step(best, hazards, others, forced)
            found = likelihood.value(jnp.where(is_term, hazard, moved))
        return jnp.maximum(2 * (best.value - found), 0)

    def limit(index: Array) -> _Bracket:
        is_upper, term = jnp.divmod(index, len(terms))
        estimate, end = strength(hazards[term]), is_upper.astype(events.dtype)
        # The first guess upwards is where the quadratic or the linear term alone would put it.
        rise = critical / (
            jnp.sqrt(best.information[term, term]) - 2 * best.gradient[term] / critical
        )
        guess = jnp.where(
            rise > 0, strength(hazards[term] + jnp.minimum(rise, 3)), (1 + estimate) / 2
        )

        def step(now: _Bracket) -> _Bracket:
            found = deviance(term, now.trial)
            miss = jnp.sqrt(found) - critical
            inside = jnp.where(miss < 0, now.trial, now.inside)
            outside = jnp.where(miss < 0, now.outside, now.trial)
            secant = now.trial - miss * (now.trial - now.last) / (miss - now.last_miss)
            is_between = (secant - inside) * (outside - secant) > 0
            is_done = (jnp.abs(miss) < tolerance) | (
                jnp.abs(outside - inside) <= 1e-4 * tolerance * jnp.abs(outside - estimate)
            )
            fallback = jnp.where(is_done, now.trial, (inside + outside) / 2)
            first = jnp.where(now.steps == 0, found, now.first_deviance)
            trial = jnp.where(is_between, secant, fallback)
            return _Bracket(inside, outside, now.trial, miss, trial, first, is_done, now.steps + 1)

        is_known = (estimate == end) | ~is_free[term]
        trial = jnp.where(is_known, estimate, end * guess)
        miss, zero = jnp.full_like(end, -critical), jnp.zeros_like(end)
        first = _Bracket(estimate, end, estimate, miss, trial, zero, is_known, jnp.array(0))
        return jax.lax.while_loop(lambda now: ~now.is_done & (now.steps < _MOST_STEPS), step, first)

    count = 2 * len(terms)
    if exact:
        found = jax.lax.map(limit, jnp.arange(count))
    else:
        in_batches = small_lapack_batches(partial(jax.lax.map, limit, batch_size=_BATCH))
        found = in_batches(jnp.arange(count + -count % _BATCH) % count)
    low, high = found.trial[:count].reshape(2, -1)
    is_converged = found.is_done[:count].reshape(2, -1).all(axis=0)
    return Profile(low, high, found.first_deviance[: len(terms)], is_converged)
