"""Fitting the nested regressions, by Gram matrices where the learner allows, else on the tree."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcause.attribution.learners import Choice, Runner, basis_for
from jaxcause.attribution.scikit import ScikitLearner
from jaxcause.attribution.statistics import Measure
from jaxcause.core.attribution import polynomial, selection, tree
from jaxcause.core.attribution.basis import Basis
from jaxcause.core.attribution.least_squares import fit_projections
from jaxcause.errors import Notes

# Given the numbers of some coalitions, the scores of all rows: (row, coalition, target).
Scorer = Callable[[NDArray[np.intp]], Any]

_TUNING_TARGETS = 8


@dataclass(frozen=True)
class BasisRegressions:
    """Regressions that are linear in the target, so that Shapley values take polynomial time."""

    runner: Runner
    log_ratios: Any
    flags: dict[str, bool]
    chosen: list[str]
    basis: Basis
    penalties: Any

    most_targets = 32
    most_exact_players = 10

    def shapley(self, targets: Any) -> Any:
        data = self.runner.data
        columns, rows, _ = data.tiled
        arrays = self.basis, self.penalties, self.log_ratios, columns, targets, rows
        return jax.device_get(
            polynomial.shapley_with_ends(*arrays, **data.clustering, **self.flags)
        )

    def scorer(self, targets: Any, coalitions: NDArray, notes: Notes) -> Scorer:
        columns, rows, _ = self.runner.data.tiled
        projections = fit_projections(self.basis, self.penalties, columns, targets, rows)
        fit = polynomial.Nuisances(self.basis, projections, self.log_ratios, columns, targets, rows)
        return lambda which: polynomial.coalition_scores(fit, coalitions[which], **self.flags)


@dataclass(frozen=True)
class TreeRegressions:
    runner: Runner
    log_ratios: Any
    flags: dict[str, bool]
    chosen: list[str]
    choice: Choice

    most_exact_players = 9

    @property
    def most_targets(self) -> int:
        return 1 if isinstance(self.choice.learner, ScikitLearner) else 8

    def scorer(self, targets: Any, coalitions: NDArray, notes: Notes) -> Scorer:
        data = self.runner.data
        nodes, chains = tree.plan_regressions(
            coalitions,
            data.model.structure,
            adjusted=data.is_adjusted,
            independent=data.model.has_independent_causes,
        )
        held_out = jax.device_put(
            self.runner.held_out(self.choice, nodes, targets, notes, classify=False)
        )

        def scores(which: NDArray[np.intp]) -> Any:
            some = jax.tree.map(lambda field: field[which], chains)
            rows = data.tiled.rows
            return tree.chain_scores(held_out, nodes, some, self.log_ratios, rows, **self.flags)

        return scores


Regressions = BasisRegressions | TreeRegressions


def set_up_regressions(
    choice: Choice, runner: Runner, log_ratios: Any, measure: Measure, *, corrected: bool
) -> Regressions:
    data = runner.data
    flags = {"corrected": corrected, "adjusted": data.is_adjusted}
    sets = data.model.structure.regression_sets
    names = [choice.name] * len(sets)
    if choice.learner is not None:
        return TreeRegressions(runner, log_ratios, flags, names, choice)
    basis = basis_for(choice.name, data)
    if choice.name != "auto":
        return BasisRegressions(runner, log_ratios, flags, names, basis, basis.restricted(sets))

    options = selection.candidates(basis, sets, classify=False)
    picks: Any = np.zeros(len(sets), int)
    if data.tuning is not None:
        columns, rows, source = data.tuning
        some = np.linspace(0, measure.width, min(measure.width, _TUNING_TARGETS), endpoint=False)
        targets, _ = measure.centred_targets(data.outcome[source], rows.weights, some.astype(int))
        picks = selection.choose_regressions(basis, options.penalties, columns, targets, rows)
    basis, penalties, names = options.take(np.asarray(picks))
    return BasisRegressions(runner, log_ratios, flags, names, basis, penalties)
