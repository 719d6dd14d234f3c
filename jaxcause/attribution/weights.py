"""Fitting the classifiers, and turning them into density ratios."""

from typing import Any, NamedTuple

import numpy as np

from jaxcause.attribution.learners import Choice, Runner, basis_for
from jaxcause.attribution.prepared import Prepared
from jaxcause.core.attribution import selection, tree
from jaxcause.core.attribution.basis import Basis
from jaxcause.core.attribution.logistic import fit_logits, predict_logits
from jaxcause.core.attribution.ratios import Ratios, density_ratios, logistic_ratios
from jaxcause.errors import InputError, Notes


class FittedWeights(NamedTuple):
    """`chosen` names the learner behind each block's ratio."""

    ratios: Ratios
    chosen: list[str]


def fit_weights(
    choice: Choice, runner: Runner, calibration: str | None, clip: float, notes: Notes
) -> FittedWeights:
    data = runner.data
    (columns, rows, source), structure = data.tiled, data.model.structure
    share = data.weights @ data.is_new / data.weights.sum()
    if (smaller := min(share, 1 - share)) <= clip:
        raise InputError(
            f"The smaller sample holds {smaller:.2g} of the weight, so clip={clip:g} would clip"
            f" nearly every row. Pass a clip well below that, such as {smaller / 100:.1g}."
        )
    sets, signs = structure.classifier_sets, structure.ratio_signs
    names = [choice.name] * len(sets)
    if choice.learner is None:
        basis = basis_for(choice.name, data)
        penalties = basis.restricted(sets)
        if choice.name == "auto":
            basis, penalties, names = _cross_validated(basis, data)
        ratios = logistic_ratios(
            basis, penalties, signs, columns, rows, clip, data.merged_rows(), calibration
        )
    else:
        target = data.is_new[source, None].astype(float)
        nodes = tree.plan_classifiers(structure)
        log_odds = runner.held_out(choice, nodes, target, notes, classify=True)[1:, :, 0].T
        ratios = density_ratios(log_odds, signs, rows, clip, calibration)
    if calibration is not None:
        names = [f"{name} ({calibration} calibration)" for name in names]
    return FittedWeights(ratios, [names[own] for own in signs.argmax(axis=1)])


def _cross_validated(basis: Basis, data: Prepared) -> tuple[Basis, Any, list[str]]:
    options = selection.candidates(basis, data.model.structure.classifier_sets, classify=True)
    picks: Any = np.zeros(options.penalties.shape[1], int)
    if data.tuning is not None:
        columns, rows, _ = data.tuning
        linear, penalties, _ = options.take(picks)
        start = np.asarray(fit_logits(linear, penalties, columns, rows).coefficients)
        # The folds' average, so that no fold's classifier gives its held-out rows away.
        pooled = np.broadcast_to(start.mean(axis=1, keepdims=True), start.shape)
        log_odds = predict_logits(linear, pooled, columns, rows)
        picks = selection.choose_classifiers(basis, options.penalties, columns, log_odds, rows)
    return options.take(np.asarray(picks))
