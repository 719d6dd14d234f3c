"""What both estimators return, and the posterior that follows from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.direction.grid import BACKWARD, FORWARD, Grid
from jaxcause.core.direction.rows import Moments

# An arrow is decided when its posterior probability is above this.
DECIDED_ABOVE = 0.9


class Evidence(NamedTuple):
    """Each model's log marginal likelihood, its standard error, and the effective draws."""

    log_evidence: Float[Array, " model"]
    mc_error: Float[Array, " model"]
    effective_draws: Float[Array, " model"]


class Verdict(NamedTuple):
    """The posterior of the models and of the three answers, and the arrow that the rule picks.

    `best` is the best model with that arrow. `support` is the models' posterior given the arrow,
    or all on `best` under the page's rule.
    """

    posterior: Float[Array, " model"]
    answers: Float[Array, " 3"]
    arrow: Int[Array, ""]
    best: Int[Array, ""]
    support: Float[Array, " model"]


class Fit(NamedTuple):
    """`coefficients` are weighted draws of b, given the arrow, in the caller's units."""

    evidence: Evidence
    verdict: Verdict
    coefficients: Float[Array, " draw"]
    coefficient_weights: Float[Array, " draw"]

    @property
    def mc_error(self) -> Float[Array, ""]:
        """The Monte Carlo error of a log evidence, averaged over the posterior."""
        return self.verdict.posterior @ self.evidence.mc_error


def average_weights(
    log_weights: Float[Array, " draw"], count: Int[Array, ""]
) -> tuple[Evidence, Float[Array, " draw"]]:
    """The evidence from `count` draws, and the weights scaled to add to 1.

    The error is that of independent draws, which overstates a lattice's.
    """
    count, highest = count.astype(log_weights.dtype), log_weights.max()
    weights = jnp.exp(log_weights - highest)
    total = weights.sum()
    effective = total**2 / jnp.sum(weights**2)
    error = jnp.sqrt(jnp.maximum(count / effective - 1, 0) / (count - 1))
    return Evidence(highest + jnp.log(total / count), error, effective), weights / total


def answer_totals(log_evidence: Float[Array, " model"], grid: Grid) -> Float[Array, " 3"]:
    """In logarithms, so that the arrows are told apart even when both are very unlikely."""
    belongs = grid.layouts.answer[grid.models.layout] == jnp.arange(3)[:, None]
    return jax.nn.logsumexp(
        jnp.where(belongs, log_evidence + jnp.log(grid.prior), -jnp.inf), axis=1
    )


def decide(
    log_evidence: Float[Array, " model"], grid: Grid, by_max: Bool[Array, ""] | bool
) -> Verdict:
    answer = grid.layouts.answer[grid.models.layout]
    log_joint = log_evidence + jnp.log(grid.prior)
    posterior = jax.nn.softmax(log_joint)
    belongs = answer == jnp.arange(3)[:, None]
    totals = answer_totals(log_evidence, grid)
    evidences = jnp.where(belongs, log_evidence, -jnp.inf)
    scores = jnp.where(by_max, evidences.max(axis=1), totals)
    arrow = jnp.where(scores[FORWARD] >= scores[BACKWARD], FORWARD, BACKWARD)
    best = jnp.argmax(evidences[arrow])
    given_arrow = jax.nn.softmax(jnp.where(belongs[arrow], log_joint, -jnp.inf))
    support = jnp.where(by_max, jnp.arange(len(answer)) == best, given_arrow)
    return Verdict(posterior, jax.nn.softmax(totals), arrow, best, support)


def in_callers_units(
    evidence: Evidence, verdict: Verdict, b: Array, weights: Array, moments: Moments
) -> Fit:
    log_jacobian = moments.size * jnp.log(moments.scale).sum()
    return Fit(
        evidence._replace(log_evidence=evidence.log_evidence - log_jacobian),
        verdict,
        b * moments.sd[1 - verdict.arrow] / moments.sd[verdict.arrow],
        weights,
    )
