"""Fitting the classifiers, and turning them into density ratios."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcause.attribution.learners import Choice, Runner, basis_for, warn_unconverged
from jaxcause.attribution.prepared import Prepared
from jaxcause.core.attribution import selection, tree
from jaxcause.core.attribution.basis import Basis
from jaxcause.core.attribution.logistic import fit_logits, predict_logits
from jaxcause.core.attribution.ratios import Ratios, calibrate, density_ratios
from jaxcause.errors import InputError, Notes


class FittedWeights(NamedTuple):
    """`chosen` names the learner behind each block's ratio."""

    ratios: Ratios
    chosen: list[str]


def fit_weights(
    choice: Choice, runner: Runner, calibration: str | None, clip: float, notes: Notes
) -> FittedWeights:
    data = runner.data
    rows, structure = data.tiled.rows, data.model.structure
    share = np.average(data.is_new, weights=data.weights)
    if (smaller := min(share, 1 - share)) <= clip:
        raise InputError(
            f"The smaller sample holds {smaller:.2g} of the weight, so clip={clip:g} would clip"
            f" nearly every row. Pass a clip well below that, such as {smaller / 100:.1g}."
        )
    if choice.learner is None:
        log_odds, names = _logistic(choice.name, data, notes)
    else:
        target = data.is_new[data.tiled.source, None].astype(float)
        nodes = tree.plan_classifiers(structure)
        log_odds = runner.held_out(choice, nodes, target, notes, classify=True)[1:, :, 0].T
        names = [choice.name] * len(structure.classifier_sets)
    if calibration is not None:
        log_odds = calibrate(log_odds, rows, calibration)
        names = [f"{name} ({calibration} calibration)" for name in names]
    ratios = jax.device_get(density_ratios(log_odds, structure.ratio_signs, rows, clip))
    return FittedWeights(ratios, [names[own] for own in structure.ratio_signs.argmax(axis=1)])


def _logistic(name: str, data: Prepared, notes: Notes) -> tuple[Any, list[str]]:
    basis, sets = basis_for(name, data), data.model.structure.classifier_sets
    penalties, names = basis.restricted(sets), [name] * len(sets)
    if name == "auto":
        basis, penalties, names = _cross_validated(basis, data)
    merged = data.merged_rows()
    logits = fit_logits(basis, penalties, merged.columns, merged.rows)
    log_odds = predict_logits(basis, logits.coefficients, data.tiled.columns, data.tiled.rows)
    warn_unconverged(int((~np.asarray(logits.is_converged)).sum()), "classifier", notes)
    return log_odds, names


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
