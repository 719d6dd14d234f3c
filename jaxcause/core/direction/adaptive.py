"""The marginal likelihood of every model, by adaptive importance sampling.

All models are surveyed with a few draws. The best are then refined: their proposals are fitted
again and they get all the draws. Every model sees the same uniforms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcause.core.device import jit
from jaxcause.core.direction.evidence import (
    Evidence,
    Fit,
    average_weights,
    decide,
    in_callers_units,
)
from jaxcause.core.direction.grid import Grid
from jaxcause.core.direction.parameters import COEFFICIENT, DEFAULT_PRIOR, Prior
from jaxcause.core.direction.posterior import Posteriors
from jaxcause.core.direction.proposal import Proposal, draw, lattice, stencil_size
from jaxcause.core.direction.records import as_dtype, map_in_batches, take
from jaxcause.core.direction.rows import SUMMARY_ROWS, summarise, whiten

_ROUNDS = 4


class _Integral(NamedTuple):
    proposal: Proposal
    evidence: Evidence
    b: Float[Array, "model draw"]
    weights: Float[Array, "model draw"]


@jit(static_argnames=("draws", "refine", "fix_mu_zero"))
def fit_adaptive(
    key: PRNGKeyArray,
    pair: Float[Array, "row 2"],
    weights: Float[Array, " row"],
    grid: Grid,
    prior: Prior = DEFAULT_PRIOR,
    *,
    standardize: Bool[Array, ""] | bool = True,
    by_max: Bool[Array, ""] | bool = False,
    fix_mu_zero: bool = True,
    draws: int | None = None,
    refine: int | None = None,
) -> Fit:
    """Weigh the models of `grid` against two columns. A row counts `weights` times.

    The best `refine` models get `draws` draws each. `by_max` picks the arrow of the best model,
    in place of the arrow with the most posterior.
    """
    grid, prior = as_dtype((grid, prior), pair.dtype)
    rows, moments = whiten(pair, weights, standardize)
    posteriors = Posteriors(grid, prior, moments, rows)
    unknowns = 3 if fix_mu_zero else 5
    draws, refine = effort(grid, len(weights), fix_mu_zero, draws, refine)
    shifts = jax.random.uniform(key, (2, unknowns), jnp.float32).astype(pair.dtype)
    uniforms = lattice(draws, shifts[1])

    starts = posteriors.normal_proposals(unknowns)
    if refine == len(grid.prior) and len(weights) <= SUMMARY_ROWS:
        rounds = _ROUNDS * (1 if len(weights) <= 256 else 3)
        found = _integrate(posteriors, jnp.arange(refine), starts, rounds, uniforms)
        verdict = decide(found.evidence.log_evidence, grid, by_max)
        mass = verdict.support[:, None] * found.weights
        return in_callers_units(found.evidence, verdict, found.b.ravel(), mass.ravel(), moments)

    survey = _survey(posteriors, starts, lattice(min(max(draws // 8, 8), 64), shifts[0]))
    leaders = _leaders(survey.evidence.log_evidence, grid, refine)
    refined = _integrate(posteriors, leaders, take(survey.proposal, leaders), _ROUNDS, uniforms)
    evidence = jax.tree.map(lambda a, b: a.at[leaders].set(b), survey.evidence, refined.evidence)
    verdict = decide(evidence.log_evidence, grid, by_max)
    mass = jnp.append(
        verdict.support.at[leaders].set(0)[:, None] * survey.weights,
        verdict.support[leaders, None] * refined.weights,
    )
    return in_callers_units(evidence, verdict, jnp.append(survey.b, refined.b), mass, moments)


def effort(
    grid: Grid, rows: int, fix_mu_zero: bool, draws: int | None, refine: int | None
) -> tuple[int, int]:
    """`draws` and `refine`, with the defaults filled in."""
    is_flexible, models = grid.errors.exact is None, len(grid.prior)
    if draws is None:
        # Few rows leave the posterior far from normal, and free intercepts add two dimensions.
        draws = 64 * (1 if rows > 64 else 2 if is_flexible else 8) * (1 if fix_mu_zero else 2)
    if refine is None:
        # The more rows, the fewer models keep any posterior.
        refine = 48 if rows > 4096 else 256 if is_flexible or rows > SUMMARY_ROWS else models
    return draws, min(refine, models)


def _integrate(
    posteriors: Posteriors,
    models: Int[Array, " model"],
    starts: Proposal,
    rounds: int,
    uniforms: Float[Array, "draw unknown"],
) -> _Integral:
    draws, unknowns = uniforms.shape
    proposals = posteriors.fit_proposals(models, starts, rounds)

    def weigh(batch: Int[Array, " batch"]) -> tuple[Array, Array]:
        model, proposal = take((models, proposals), batch // draws)
        plateau = jax.vmap(posteriors.plateau)(model)
        theta, log_proposal = jax.vmap(draw)(proposal, plateau, uniforms[batch % draws])
        return theta[:, COEFFICIENT], posteriors.log_density(model, theta) - log_proposal

    size = posteriors.batch_size(unknowns) * stencil_size(unknowns)
    b, log_weights = map_in_batches(weigh, len(models) * draws, size)
    evidence, weights = jax.vmap(average_weights)(log_weights.reshape(-1, draws))
    return _Integral(proposals, evidence, b.reshape(-1, draws), weights)


def _survey(
    posteriors: Posteriors, starts: Proposal, uniforms: Float[Array, "draw unknown"]
) -> _Integral:
    """Every model. Many rows are replaced by their summary, and its error is then taken out."""
    count, unknowns = starts.centre.shape
    # The more rows, the further the mode lies from the normal one, in standard deviations. The
    # library has a shape near any data, for which a step or two is enough to rank the models.
    rows, is_flexible = len(posteriors.rows.weights), posteriors.grid.errors.exact is None
    rounds = 3 * _ROUNDS if rows > 256 else -(-rows // 128) if is_flexible else _ROUNDS
    if rows <= SUMMARY_ROWS:
        return _integrate(posteriors, jnp.arange(count), starts, rounds, uniforms)
    coarse = posteriors._replace(rows=summarise(posteriors.rows))
    found = _integrate(coarse, jnp.arange(count), starts, rounds, uniforms)
    centre, aside = found.proposal.centre, found.proposal.scale.sum(axis=2)
    probes = jnp.vstack([centre - aside, centre + aside])

    def at_probes(source: Posteriors) -> Float[Array, " probe"]:
        size = source.batch_size(unknowns) * stencil_size(unknowns)
        return map_in_batches(lambda i: source.log_density(i % count, probes[i]), 2 * count, size)

    gaps = (at_probes(posteriors) - at_probes(coarse)).reshape(2, count)
    log_evidence, mc_error, effective = found.evidence
    log_evidence, mc_error = log_evidence + gaps.mean(axis=0), jnp.hypot(mc_error, gaps.std(axis=0))
    return found._replace(evidence=Evidence(log_evidence, mc_error, effective))


def _leaders(log_evidence: Float[Array, " model"], grid: Grid, count: int) -> Array:
    """The models with most posterior, among them the best of each answer, however far behind."""
    score = log_evidence + jnp.log(grid.prior)
    answer = grid.layouts.answer[grid.models.layout]
    best = jnp.where(answer == jnp.arange(3)[:, None], score, -jnp.inf).max(axis=1)
    lift = jnp.maximum(best.max() - best - 3, 0)
    return lax.top_k(score + lift[answer], count)[1]
