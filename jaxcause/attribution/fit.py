"""The entry point: check the arguments, fit, and label the result."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxcause.attribution.causes import causal_model
from jaxcause.attribution.diagnostics import check_overlap
from jaxcause.attribution.evaluation import Evaluator, Values
from jaxcause.attribution.folds import check_split
from jaxcause.attribution.learners import Choice, Runner, choose_learner, warn_unconverged
from jaxcause.attribution.prepared import prepare
from jaxcause.attribution.regressions import set_up_regressions
from jaxcause.attribution.result import Attribution
from jaxcause.attribution.samples import gather_samples
from jaxcause.attribution.statistics import check_statistic, measure_for
from jaxcause.attribution.weights import fit_weights
from jaxcause.core.attribution import games
from jaxcause.errors import InputError, Notes
from jaxcause.options import (
    check_choice,
    check_integer,
    check_level,
    check_number,
    check_seed,
    input_errors,
    listing,
)

MAX_FOLDS = 100
MAX_DRAWS = 100_000
MAX_PERMUTATIONS = 2000
DEFAULT_PERMUTATIONS = 32
_MAX_GAME_ENTRIES = 2**27


def attribute_change(
    old: Any,
    new: Any = None,
    *,
    outcome: Any,
    causes: Any = None,
    sample: Any = None,
    compare: Sequence[Any] | None = None,
    graph: Any = None,
    covariates: Any = None,
    weights: Any = None,
    cluster: Any = None,
    statistic: Any = "mean",
    method: str = "robust",
    decomposition: str = "shapley",
    regressor: Any = "auto",
    classifier: Any = "auto",
    calibration: str | None = None,
    clip: float = 1e-3,
    folds: int = 5,
    split: Sequence[float] | None = None,
    bootstrap: int | None = None,
    multiplier: str = "gaussian",
    permutations: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    missing: str = "drop",
    progress: bool | None = None,
) -> Attribution:
    """Split the change in a statistic of `outcome` between the mechanisms that produce it.

    Args:
        old, new: The two samples; or one table, with `sample`.
        outcome: The numeric or boolean column whose change is explained.
        causes: Columns in causal order. A list of columns, or `{name: columns}`, is one cause.
        sample: The column that marks the two samples. The lower label is the old one.
        compare: `(old, new)` labels of `sample`, to set the direction or pick two of many.
        graph: `{child: [parents]}` or a networkx DiGraph. A missing arrow is an assumption.
        covariates: Columns fixed before the change. They keep their pooled distribution.
        weights: A column of survey weights.
        cluster: A column that marks rows whose errors are related, in one sample or across both.
        statistic: "mean", "variance", "median", "wasserstein", `Quantile(level)`, `Cdf(value)`,
            or a function of an array of outcomes, whose mean is attributed.
        method: "robust", or "regression" or "reweighting", which come without intervals.
        decomposition: "shapley" averages over all orders of switching the mechanisms; "path"
            switches them in causal order.
        regressor, classifier: "auto" (chosen by cross-validation), "linear", "quadratic",
            "ridge", "lasso", "mlp", "boosting", a learner's settings, or a scikit-learn
            estimator. The classifier can also be "riesz" or "riesz-mlp".
        calibration: "platt" or "isotonic", on rows that the classifier did not see. A `split`
            with rows to calibrate on implies "platt".
        clip: Probabilities of being in the new sample are kept within `[clip, 1 - clip]`.
        folds: Folds of cross-fitting; 1 fits and evaluates on the same rows.
        split: Shares of rows to `(train, calibrate, evaluate)` on, in place of folds.
        bootstrap: Draws of the multiplier bootstrap. By default a mean's errors come from its
            scores, and other statistics take 500 draws.
        multiplier: "gaussian" or "bayesian".
        permutations: Sample this many orders for the Shapley values. By default they are exact
            while that is affordable.
        level: Coverage of the intervals.
        seed: Sets the folds and every other draw.
        missing: "drop" rows with a blank, with a warning, or "raise".
        progress: Show a bar over the fits; by default, on a terminal when they are slow.
    """
    check_choice("method", method, ("robust", "regression", "reweighting"))
    check_choice("decomposition", decomposition, ("shapley", "path"))
    check_choice("multiplier", multiplier, ("gaussian", "bayesian"))
    check_statistic(statistic)
    level, seed, clip = check_level(level), check_seed(seed), check_number("clip", clip, 0, 0.5)
    folds = check_integer("folds", folds, 1, MAX_FOLDS)
    shares = None if split is None else check_split(split)
    calibration = _checked_calibration(calibration, folds, shares)
    if bootstrap is not None:
        bootstrap = check_integer("bootstrap", bootstrap, 2, MAX_DRAWS)
    if permutations is not None:
        permutations = check_integer("permutations", permutations, 16, MAX_PERMUTATIONS)
    regressor = choose_learner("regressor", regressor, seed)
    classifier = choose_learner("classifier", classifier, seed)
    if method == "reweighting":
        regressor = Choice("constant")

    notes = Notes()
    model = causal_model(outcome, causes, graph, covariates)
    idle = [name for name in model.causes if name not in model.players]
    samples = gather_samples(
        old,
        new,
        sample=sample,
        compare=compare,
        used=[outcome, *model.columns, *([] if cluster is None else [cluster])],
        unused=[column for name in idle for column in model.causes[name]],
        weights=weights,
        missing=missing,
        notes=notes,
    )
    data = prepare(
        samples, model, cluster=cluster, folds=folds, split=shares, seed=seed, notes=notes
    )
    if idle:
        notes.append(f"The graph has no path from {listing(idle)} to {outcome!r}: exactly 0.")
    if method != "robust":
        notes.append(
            f"method={method!r} gives no intervals, because its scores ignore the error of"
            " fitting. Use method='robust' for them."
        )

    with jax.enable_x64(True), input_errors():
        measure = measure_for(statistic, data, notes)
        runner = Runner(data, seed, progress)
        ratios, classifiers = fit_weights(classifier, runner, calibration, clip, notes)
        overlap = check_overlap(data, ratios, clip, notes)
        warn_unconverged(int(overlap.ratios.unconverged), "classifier", notes)
        regressions = set_up_regressions(
            regressor, runner, overlap.ratios.log_ratios, measure, corrected=method != "regression"
        )
        evaluator = Evaluator(regressions, measure, bootstrap, multiplier, seed)
        values = _decompose(evaluator, decomposition, permutations, notes)
    return Attribution(
        method=method,
        decomposition=decomposition,
        level=level,
        notes=tuple(notes),
        converged=notes.converged,
        _values=values,
        _overlap=overlap,
        _evaluator=evaluator,
        _regressor=regressor,
        _classifiers=classifiers,
    )


def _checked_calibration(calibration: Any, folds: int, split: list[float] | None) -> str | None:
    if calibration is None:
        return "platt" if split is not None and split[1] else None
    if not (folds > 1 if split is None else split[1]):
        raise InputError(
            "calibration needs rows that the classifier did not see. Use 2 or more folds, or a"
            " split whose second share is above 0."
        )
    return check_choice("calibration", calibration, ("platt", "isotonic"))


def _decompose(
    evaluator: Evaluator, decomposition: str, permutations: int | None, notes: Notes
) -> Values:
    players = len(evaluator.regressions.runner.data.model.players)
    if decomposition == "path":
        if permutations is not None:
            raise InputError("permutations= is for Shapley values; a path has one order.")
        return evaluator.evaluate(games.path_game(players), notes)
    if permutations is None:
        if evaluator.has_polynomial_shapley:
            return evaluator.polynomial_shapley()
        if players <= evaluator.regressions.most_exact_players:
            return evaluator.evaluate(games.shapley_game(players), notes)
        permutations = DEFAULT_PERMUTATIONS
    if permutations * players * min(permutations * players, 2**players) > _MAX_GAME_ENTRIES:
        raise InputError(f"{permutations:,} permutations of {players} mechanisms are too many.")
    notes.append(
        f"The Shapley values average {permutations + permutations % 2} random orders. The intervals"
        " leave out the error of that, which is in sampling_error; permutations= lowers it."
    )
    return evaluator.evaluate(games.sampled_game(players, permutations, evaluator.seed), notes)
