"""The marginal likelihood of every model, by adaptive importance sampling.

A glance at each model can drop those that have no hope. The others are surveyed with a few draws.
The best are then refined: their proposals are fitted again and they get all the draws. Every model
sees the same uniforms.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcause.core.device import jit, unbatched_on_cpu
from jaxcause.core.direction import contenders
from jaxcause.core.direction.effort import Plan, plan
from jaxcause.core.direction.evidence import (
    Evidence,
    Fit,
    average_weights,
    decide,
    in_callers_units,
)
from jaxcause.core.direction.grid import Grid
from jaxcause.core.direction.parameters import DEFAULT_PRIOR, Prior
from jaxcause.core.direction.posterior import Posteriors, searches_at_once
from jaxcause.core.direction.proposal import Proposal, Search, lattice, stencil
from jaxcause.core.direction.records import as_dtype, choose, put, take
from jaxcause.core.direction.rows import SUMMARY_ROWS, Rows, summarise, used_first, whiten
from jaxcause.core.direction.visits import Points, State, Step, Visit, fold_blocks, run_steps
from jaxcause.core.inputs import as_floats


@jit(static_argnames=("draws", "refine", "fix_mu_zero", "planned_rows"))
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
    drop_hopeless: Bool[Array, ""] | bool | None = None,
    planned_rows: tuple[int, ...] = (),
) -> Fit:
    """Weigh the models of `grid` against two columns. A row counts `weights` times.

    The best `refine` models get `draws` draws each. `by_max` picks the arrow of the best model,
    in place of the arrow with the most posterior. With `drop_hopeless`, models far behind the best
    get no draws and only a rough evidence. The defaults follow the length of `weights`, or
    the first of `planned_rows` that is enough for the rows with weight.
    """
    pair, weights = as_floats(pair, weights)
    ends = planned_rows or (len(weights),)
    plans = [plan(grid, rows, fix_mu_zero, draws, refine) for rows in ends]
    which = sum((jnp.count_nonzero(weights) > end for end in ends[:-1]), jnp.int32(0))
    fit = unbatched_on_cpu(partial(_fit, plans, 3 if fix_mu_zero else 5))
    options = as_dtype((grid, prior, standardize, by_max, drop_hopeless), pair.dtype)
    return fit(which, key, pair, weights, *options)


def _fit(
    plans: list[Plan],
    unknowns: int,
    which: Int[Array, ""],
    key: PRNGKeyArray,
    pair: Float[Array, "row 2"],
    weights: Float[Array, " row"],
    grid: Grid,
    prior: Prior,
    standardize: Bool[Array, ""],
    by_max: Bool[Array, ""],
    drop_hopeless: Bool[Array, ""] | None,
) -> Fit:
    """Follow the plan `which`, in arrays that are large enough for any of them."""
    rows, moments = whiten(pair, weights, standardize)
    posteriors, largest = Posteriors(grid, prior, moments), jax.tree.map(max, plans[0], *plans)
    stages = _Stages(posteriors, choose(which, plans), largest, by_max, drop_hopeless)
    shifts = jax.random.uniform(key, (2, unknowns), jnp.float32).astype(pair.dtype)
    few = choose(which, [_draws(each.survey_draws, shifts[0]) for each in plans])
    many = choose(which, [_draws(each.draws, shifts[1]) for each in plans])
    found = run_steps(posteriors, stages.steps(rows, few, many), stages.start(unknowns)).findings

    verdict = decide(found.evidence.log_evidence, grid, by_max)
    unrefined = verdict.support.at[found.refined.models].set(0)
    shares = [(unrefined, found.surveyed), (verdict.support, found.refined)]
    mass = [jnp.take(share, d.models, fill_value=0)[:, None] * d.weights for share, d in shares]
    b = jnp.append(found.surveyed.b, found.refined.b)
    return in_callers_units(found.evidence, verdict, b, jnp.append(*mass), moments)


class _Draws(NamedTuple):
    models: Int[Array, " slot"]
    b: Float[Array, "slot draw"]
    weights: Float[Array, "slot draw"]


class _Findings(NamedTuple):
    """The searches of the models that contend began at `start`, and have `rounds` steps left.

    Until a model is visited, its `evidence` is only its start's volume. `probes` are log densities
    on the summary of the rows.
    """

    evidence: Evidence
    contends: Bool[Array, " model"]
    start: Proposal
    rounds: Int[Array, ""]
    probes: Float[Array, "model 2"]
    surveyed: _Draws
    refined: _Draws


@dataclass(frozen=True, eq=False)
class _Stages:
    """What each visit to the models leads to."""

    posteriors: Posteriors
    plan: Plan
    largest: Plan
    by_max: Bool[Array, ""]
    drop_hopeless: Bool[Array, ""] | None

    def steps(self, rows: Rows, few: Points, many: Points) -> list[Step]:
        """Many rows are surveyed in summary, and two probes then take the summary's error out."""
        everyone, unknowns = len(self.posteriors.grid.prior), len(many.table)
        offsets = partial(_offsets, dtype=many.table.dtype)
        around = offsets(stencil(unknowns))
        coarse, correction = rows, []
        if self.largest.is_summarised:
            both = [used_first(each, SUMMARY_ROWS) for each in (rows, summarise(rows))]
            coarse = choose(self.plan.is_summarised.astype(int), both)
            probes = offsets([[-1] * unknowns, [1] * unknowns])
            correction = [
                Step(coarse, probes, everyone, self.probe),
                Step(rows, probes, everyone, self.correct),
            ]
        glance = Step(coarse, offsets([[0] * unknowns]), everyone, self.glance)
        survey = [
            *[glance] * (self.drop_hopeless is not None),
            Step(coarse, around, everyone, self.climb),
            Step(coarse, few, everyone, self.survey),
            *correction,
        ]
        return [
            *survey * self.largest.has_survey,
            Step(rows, around, self.largest.refine, self.climb),
            Step(rows, many, self.largest.refine, self.refine),
        ]

    def start(self, unknowns: int) -> State:
        starts, log_volume = self.posteriors.normal_proposals(unknowns)
        count, largest = len(starts.centre), self.largest
        zeros = partial(jnp.zeros, dtype=starts.centre.dtype)

        def no_draws(slots: int, draws: int) -> _Draws:
            return _Draws(jnp.full(slots, count), zeros((slots, draws)), zeros((slots, draws)))

        everyone = jnp.ones(count, bool)
        findings = _Findings(
            Evidence(log_volume, *zeros((2, count))),
            everyone,
            starts,
            jnp.int32(0),
            zeros((count, 2)),
            no_draws(count * largest.has_survey, largest.survey_draws),
            no_draws(largest.refine, largest.draws),
        )
        state = State(jax.vmap(self.posteriors.begin)(starts), everyone, jnp.bool(False), findings)
        if not largest.has_survey:
            return self._search(state, everyone, self.plan.rounds)
        return self._search(state, everyone & self.plan.has_survey, self.plan.survey_rounds)

    def glance(self, state: State, visit: Visit) -> State:
        log_volume = state.findings.evidence.log_evidence
        log_density = visit.values[: len(log_volume)]
        evidence = contenders.at_a_glance(log_density, log_volume, self.posteriors.moments)
        hopeful = state.is_wanted & self._have_hope(evidence)
        return _note(state._replace(is_wanted=hopeful), evidence=evidence, contends=hopeful)

    def climb(self, state: State, visit: Visit) -> State:
        """A Newton step for each model. When all have finished, they are wanted for their draws."""
        slots, unknowns = len(visit.models), state.search.best.shape[1]
        step, is_last = (
            jax.vmap(self.posteriors.climb, (0, 0, 0, 0, None)),
            state.findings.rounds == 1,
        )

        def update(some: Int[Array, " some"], search: Search) -> Search:
            models, _, values = visit.at(some, len(stencil(unknowns)))
            current, start = take((state.search, state.findings.start), models)
            return put(search, models, step(models, current, start, values, is_last))

        size = searches_at_once(slots, unknowns)
        search = fold_blocks(update, state.search, visit.used, slots, size)
        goes_on = state.is_wanted & ~search.is_done
        is_wanted = jnp.where(goes_on.any(), goes_on, state.findings.contends)
        state = State(search, is_wanted, goes_on.any(), state.findings)
        return _note(state, rounds=state.findings.rounds - 1)

    def survey(self, state: State, visit: Visit) -> State:
        evidence, draws = _integrate(state.findings.evidence, visit, state.findings.surveyed)
        state = _note(state, evidence=evidence, surveyed=draws)
        if not self.largest.is_summarised:
            return self._promote(state)
        return state._replace(is_wanted=state.is_wanted & self.plan.is_summarised)

    def probe(self, state: State, visit: Visit) -> State:
        _, _, values = visit.at(jnp.arange(len(state.is_wanted)), 2)
        return _note(state, probes=values)

    def correct(self, state: State, visit: Visit) -> State:
        models, _, values = visit.at(jnp.arange(len(state.is_wanted)), 2)
        gaps, evidence = values - state.findings.probes, state.findings.evidence
        log_evidence, mc_error, effective = take(evidence, models)
        mc_error = jnp.hypot(mc_error, gaps.std(axis=1))
        corrected = Evidence(log_evidence + gaps.mean(axis=1), mc_error, effective)
        return self._promote(_note(state, evidence=put(evidence, models, corrected)))

    def refine(self, state: State, visit: Visit) -> State:
        evidence, draws = _integrate(state.findings.evidence, visit, state.findings.refined)
        return _note(state, evidence=evidence, refined=draws)

    def _promote(self, state: State) -> State:
        """From the survey to the refinement of its leaders."""
        log_evidence = state.findings.evidence.log_evidence
        ranked = contenders.leaders(log_evidence, self.posteriors.grid, self.largest.refine)
        is_counted = jnp.arange(len(ranked)) < self.plan.refine
        leads = jnp.zeros_like(state.is_wanted).at[ranked].set(is_counted)
        if self.drop_hopeless is not None:
            leads &= state.findings.contends & self._have_hope(state.findings.evidence)
        return self._search(state, leads | ~self.plan.has_survey, self.plan.rounds)

    def _search(self, state: State, models: Bool[Array, " model"], rounds: Array) -> State:
        """New searches for these models, from where the last ones ended."""
        start = state.search.trial
        state = state._replace(search=jax.vmap(self.posteriors.begin)(start), is_wanted=models)
        return _note(state, contends=models, start=start, rounds=jnp.int32(rounds))

    def _have_hope(self, evidence: Evidence) -> Bool[Array, " model"]:
        assert self.drop_hopeless is not None
        have_hope = contenders.have_hope(evidence, self.posteriors.grid, self.by_max)
        return jnp.where(self.drop_hopeless, have_hope, True)


def _integrate(evidence: Evidence, visit: Visit, like: _Draws) -> tuple[Evidence, _Draws]:
    slots, width = like.b.shape
    models, b, log_weights = visit.at(jnp.arange(slots), width)
    found, weights = jax.vmap(average_weights, (0, None))(log_weights, visit.points)
    is_used = (jnp.arange(slots) < visit.used)[:, None]
    draws = _Draws(models, jnp.where(is_used, b, 0), jnp.where(is_used, weights, 0))
    return put(evidence, models, found), draws


def _note(state: State, **findings: Any) -> State:
    return state._replace(findings=state.findings._replace(**findings))


def _draws(count: int, shift: Float[Array, " unknown"]) -> Points:
    return Points(lattice(count, shift).T, count, True)


def _offsets(offsets: Any, dtype: Any) -> Points:
    return Points(jnp.asarray(offsets, dtype).T, len(offsets), False)
