"""The search for where the root of a profile's deviance reaches its critical value.

Each term has three: for its lower limit, for its upper limit, and one that ends after its first
trial, at zero, which is the test. A search runs on the scale of strengths.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.noisy_or.cells import Mask, PerTerm, Scalar
from jaxcause.core.noisy_or.model import SURE

PerSearch = Float[Array, "*search"]

_MOST_TRIALS = 60


class Bracket(NamedTuple):
    """`trial` is the strength to try next, or the limit once it `is_done`."""

    term: Int[Array, "*search"]
    is_test: Bool[Array, "*search"]
    estimate: PerSearch
    inside: PerSearch
    outside: PerSearch
    last: PerSearch
    last_deviance: PerSearch
    trial: PerSearch
    is_done: Bool[Array, "*search"]
    trials: Int[Array, "*search"]

    @classmethod
    def begin(cls, estimate: PerTerm, low: PerTerm, high: PerTerm, is_free: Mask) -> "Bracket":
        """All the lower limits, upper limits and tests, from a guess at each limit."""
        kind, term = jnp.divmod(jnp.arange(3 * len(estimate)), len(estimate))
        estimate, zero = estimate[term], jnp.zeros(len(term), estimate.dtype)
        is_known = (estimate == (kind == 1)) | ~is_free[term]
        guess = jnp.concatenate([low, high, jnp.zeros_like(low)])
        # Zero itself may be inside the interval, so the search downwards is bounded below that.
        outside = jnp.where(kind == 1, zero + 1, -1)
        trial, none = jnp.where(is_known, estimate, guess), jnp.zeros_like(term)
        return cls(
            term, kind == 2, estimate, estimate, outside, estimate, zero, trial, is_known, none
        )

    @property
    def hazard(self) -> PerSearch:
        return jnp.minimum(-jnp.log1p(-self.trial), SURE)

    @property
    def is_unfinished(self) -> Bool[Array, "*search"]:
        return ~self.is_done & (self.trials < _MOST_TRIALS)

    def narrowed(self, deviance: PerSearch, critical: Scalar, tolerance: Scalar) -> "Bracket":
        """Given the deviance at `trial`: a secant step, or else a halving."""
        deviance = jnp.maximum(deviance, 0)
        root = jnp.sqrt(deviance)
        miss = root - critical
        inside = jnp.where(miss < 0, self.trial, self.inside)
        outside = jnp.where(miss < 0, self.outside, self.trial)
        secant = self.trial - miss * (self.trial - self.last) / (root - self.last_deviance**0.5)
        is_between = (secant - inside) * (outside - secant) > 0
        is_tight = jnp.abs(outside - inside) <= 1e-4 * tolerance * jnp.abs(outside - self.estimate)
        is_done = (jnp.abs(miss) < tolerance) | is_tight | (inside + self.trial == 0) | self.is_test
        fallback = jnp.where(is_done, self.trial, (inside + outside) / 2)
        return self._replace(
            inside=inside,
            outside=outside,
            last=self.trial,
            last_deviance=deviance,
            trial=jnp.maximum(jnp.where(is_between, secant, fallback), 0),
            is_done=is_done,
            trials=self.trials + 1,
        )
