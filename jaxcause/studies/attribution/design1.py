"""The study `attribution-1`: the paper's Table 1, on right, wrong and flexible learners."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxcause.core.attribution import (
    coalition_scores,
    cross_fitting,
    fit_nuisances,
    linearize,
    stack_samples,
    with_regressions,
)
from jaxcause.errors import InputError
from jaxcause.options import check_choice
from jaxcause.simulation import simulate
from jaxcause.studies.attribution import design1_model as model
from jaxcause.studies.attribution import flexible_panels
from jaxcause.studies.result import Study

# The degrees of the regressor and of the classifier.
POLYNOMIAL_PANELS = {"a": (2, 2), "b": (2, 1), "c": (1, 2), "d": (1, 1)}
PANELS = {
    "a": "both right",
    "b": "weights wrong",
    "c": "regressions wrong",
    "d": "both wrong",
    "e": "networks",
    "f": "boosting",
}
_QUICK_REPLICATES = 1000


def replicate(key: PRNGKeyArray, panel: str = "a") -> dict[str, Any]:
    """All three methods from one fit, evaluated on the rows it was fitted on, as in the paper."""
    columns, outcome, rows = stack_samples(*model.draw_samples(key), cross_fitting(1))
    regressor, classifier = POLYNOMIAL_PANELS[panel]
    fit, info = fit_nuisances(
        columns, outcome[:, None], rows, regressor_degree=regressor, classifier_degree=classifier
    )
    weights_only = with_regressions(fit.log_ratios, columns, fit.targets, rows, degree=0)
    coalitions = jnp.asarray(model.GAME.coalitions)
    scores: dict[str, Array] = {
        "regression": coalition_scores(fit, coalitions, corrected=False),
        "reweighting": coalition_scores(weights_only, coalitions),
        "robust": coalition_scores(fit, coalitions),
    }
    values = {name: model.quantities(linearize(s, rows).estimate) for name, s in scores.items()}
    return {**values, "is_converged": info.is_converged}


def run(
    *,
    replicates: int | None = None,
    seed: int = 0,
    panel: str | Sequence[str] = "abcd",
    **engine: Any,
) -> Study:
    """`panel` is one letter from a to f, or several."""
    letters = [check_choice("panel", p, list(PANELS)) for p in dict.fromkeys(panel) if p != ","]
    if not letters:
        raise InputError(f"panel must name at least one of {', '.join(PANELS)}.")
    tables, notes, described = [], [], []
    for letter in letters:
        count = replicates or flexible_panels.QUICK_REPLICATES.get(letter, _QUICK_REPLICATES)
        function = replicate if letter in POLYNOMIAL_PANELS else flexible_panels.replicate
        experiment = partial(function, panel=letter)
        values = simulate(experiment, count, seed=seed, name=f"panel-{letter}", **engine).values
        tables += [_errors(letter, method, values[method]) for method in model.METHODS]
        described.append(f"Panel {letter}: {PANELS[letter]}, {count:,} replicates.")
        if failed := int(np.sum(~values["is_converged"])):
            notes.append(
                f"Panel {letter} includes {failed} replicates where a fit did not converge."
            )
    table = pd.concat(tables, ignore_index=True)
    return Study(
        "attribution-1",
        "mean absolute error in Design 1",
        f"{model.ROWS:,} rows a sample; Monte Carlo errors are at most {table.mc_error.max():.2g}. "
        + " ".join(described),
        table,
        _draw,
        display=table.pivot(index=["panel", "method"], columns="quantity", values="mae")
        .reindex(columns=model.QUANTITIES)
        .round(3),
        notes=tuple(notes),
    )


def _errors(panel: str, method: str, estimates: np.ndarray) -> pd.DataFrame:
    truth = model.true_quantities()
    errors = np.abs(estimates - truth)
    return pd.DataFrame(
        {
            "panel": panel,
            "method": method,
            "quantity": model.QUANTITIES,
            "truth": truth,
            "mae": errors.mean(axis=0),
            "mc_error": errors.std(axis=0, ddof=1) / np.sqrt(len(errors)),
        }
    )


def _draw(table: pd.DataFrame) -> Any:
    from jaxcause.plots.studies import plot_design1

    return plot_design1(table, PANELS)
