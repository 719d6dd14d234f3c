"""An attribution in plain words."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcause.attribution.prepared import Prepared
from jaxcause.options import counted
from jaxcause.results import Summary, number

if TYPE_CHECKING:
    from jaxcause.attribution.result import Attribution


def summarize(result: "Attribution", data: Prepared, statistic: str) -> Summary:
    total, outcome, percent = result.total, data.model.outcome, f"{100 * result.level:g}%"
    old, new = (
        f"{label} ({counted(int(count), 'row')})"
        for label, count in zip(data.labels, np.bincount(data.is_new), strict=True)
    )
    adjusted = f", adjusted for {', '.join(map(str, data.model.covariates))}," * data.is_adjusted
    interval = f" ({percent} interval {number(total.ci_low)} to {number(total.ci_high)})"
    change = (
        f"From {old} to {new}, the {statistic}{adjusted} went from {number(result.old.estimate)} to"
        f" {number(result.new.estimate)}: a change of {number(total.estimate)}"
        f"{interval if np.isfinite(total.std_error) else ''}."
    )

    shares = result.to_frame().rename_axis(None)
    table = pd.DataFrame({"share": shares["estimate"]})
    if result.method == "robust":
        ends = zip(shares["ci_low"], shares["ci_high"], strict=True)
        table[f"{percent} interval"] = [f"{number(low)} to {number(high)}" for low, high in ends]
        table["beyond chance"] = np.where(shares["p_value"] < 1 - result.level, "yes", "no")
    if total.p_value < 1 - result.level:  # Percentages of a total that may be zero mean nothing.
        table["of the change"] = [f"{round(100 * s / total.estimate):d}%" for s in table["share"]]
    if "sampling_error" in shares:
        table["sampling_error"] = shares["sampling_error"]

    reading = (
        "A cause's share is the part of the change that comes from that cause being distributed"
        f" differently, given the causes before it. The last row is the part from {outcome} being"
        " different when the causes are the same. The shares add up to the change."
    )
    return Summary(
        f"Why the {statistic} changed",
        [change],
        table,
        [reading, _method(result, data)],
        result.notes,
    )


def _method(result: "Attribution", data: Prepared) -> str:
    folds, parts = data.trains.shape
    fitting = (
        f"{folds}-fold cross-fitting" if folds > 1 else "fitted and evaluated on the same rows"
    )
    if parts > folds:
        fitting = (
            f"one split, with all figures from its {int(data.is_scored.sum()):,} evaluation rows"
        )
    used = {role: ", ".join(names.unique()) for role, names in result.learners.items()}
    return (
        f"Method: {result.method}, {result.decomposition.replace('shapley', 'Shapley')} values,"
        f" {fitting}. Regressions: {used['regressor']}. Classifiers: {used['classifier']}."
    )
