"""The entry point: check the arguments, fit, and label the result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxcause.attribution import diagnostics
from jaxcause.attribution.causes import causal_model
from jaxcause.attribution.encoding import read_table
from jaxcause.attribution.fitted import Fitted
from jaxcause.attribution.learners import Runner, as_learner
from jaxcause.attribution.result import Attribution
from jaxcause.attribution.samples import gather_samples
from jaxcause.attribution.statistics import statistic_name, transformed
from jaxcause.core import attribution as core
from jaxcause.core.device import compile_ahead, seed_key
from jaxcause.errors import Notes
from jaxcause.options import check_seed, input_errors, listing
from jaxcause.tables.columns import label_codes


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
        seed: Sets the folds, the bootstrap and the learners' draws.
        missing: "drop" rows with a blank, with a warning, or "raise".
        progress: Show a bar over the fits; by default, on a terminal when they are slow.
    """
    notes, seed = Notes(), check_seed(seed)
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
    if idle:
        notes.append(f"The graph has no path from {listing(idle)} to {outcome!r}: exactly 0.")
    table = read_table(samples, model)

    with jax.enable_x64(True), input_errors():
        settings = core.Settings(
            **model.positions(),
            levels=[variable.levels for variable in table.variables],
            statistic=statistic,
            method=method,
            decomposition=decomposition,
            regressor=as_learner(regressor, "regressor", seed),
            classifier=as_learner(classifier, "classifier", seed),
            calibration=calibration,
            clip=clip,
            folds=folds,
            split=split,
            bootstrap=bootstrap,
            multiplier=multiplier,
            permutations=permutations,
            level=level,
        )
        measured = transformed(statistic, table) if callable(statistic) else table.outcome
        clusters = None
        if cluster is not None:
            clusters = table.sides(label_codes(samples.columns[cluster], most=None)[0], folds)
        key, runner = seed_key(seed), Runner(progress)
        arguments = key, *table.samples(measured, folds), settings, clusters
        if isinstance(settings.regressor_used, str) and isinstance(settings.classifier_used, str):
            compile_ahead(core.all_steps, *arguments)
        data = core.prepare(*arguments)
        diagnostics.refuse_unusable(table, data.census, settings, cluster)
        fit = core.fit_change(key, data, settings, runner)
        values = core.decompose(key, fit, settings, runner)
        found = jax.tree.map(np.asarray, (fit, values, *core.conclude(fit, values, settings)))

    diagnostics.report(table, settings, found[-1], cluster, notes)
    if values.sampling_error is not None:
        diagnostics.note_sampled_orders(settings, notes)
    if callable(statistic):
        settings = replace(settings, statistic="mean")  # A lambda could not be pickled.
    fitted = Fitted(table, statistic_name(statistic, outcome), settings, seed, runner, *found)
    return Attribution(method, decomposition, settings.level, tuple(notes), fitted, notes.converged)
