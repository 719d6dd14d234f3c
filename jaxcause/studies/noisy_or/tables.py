"""The paper's tables, with its figures beside ours."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.core import noisy_or as core
from jaxcause.plots.studies import plot_noisy_or
from jaxcause.simulation import simulate
from jaxcause.studies.noisy_or import published
from jaxcause.studies.noisy_or.experiment import (
    ANY,
    METHODS,
    MOST_CAUSES,
    default_experiment,
    experiment,
    scenario,
)
from jaxcause.studies.result import Study

Values = dict[str, NDArray[np.float64]]
Runner = Callable[[str, list[dict[str, Any]]], Values]

_PARAMETERS = pd.Index(["r", *(f"p{k + 1}" for k in range(MOST_CAUSES))], name="parameter")
_QUICK_GRID_RUNS = 8
_COMPARED = ("ols", "likelihood")
# Invented: the background, then the strengths of four magazines.
_PRODUCTS = {
    "coffee": (0.09, 0.0, 0.04, 0.02, 0.06),
    "shoes": (0.03, 0.0, 0.05, 0.03, 0.0),
    "cruises": (0.006, 0.0, 0.01, 0.02, 0.0),
    "phones": (0.07, 0.01, 0.04, 0.0, 0.0),
    "wine": (0.025, 0.0, 0.0, 0.01, 0.02),
}


def run(*, replicates: int | None = None, seed: int = 0, **engine: Any) -> Study:
    count = replicates or 40
    if replicates is None:  # With batches of one size, all the tables share one program.
        engine.setdefault("batch_size", _QUICK_GRID_RUNS)

    def runner(name: str, scenarios: list[dict[str, Any]], count: int = count) -> Values:
        """Estimates by (replicate, scenario, parameter), NaN where a fit failed."""
        # Beside a cause and its absence the shares are not identified, and no table shows them.
        arbitrary = ["share"] if any(each["correlation"] == -1 for each in scenarios) else []
        options = {"scenarios": scenarios, "seed": seed, "name": name, **engine}
        values = dict(simulate(experiment, count, arbitrary=arbitrary, **options).values)
        for method in METHODS:
            values[method] = np.where(
                values[f"{method}_converged"][..., None], values[method], np.nan
            )
        return values

    grid_runs = replicates or _QUICK_GRID_RUNS
    grid = _table_3(partial(runner, count=grid_runs))
    by_size = grid.groupby(["rows", "causes"])[list(_COMPARED)].median()
    return Study(
        "noisy-or",
        "Table 5, eight causes and 10,000 rows",
        f"Over {count:,} runs: the median error in percent of the true value, and the correlation"
        " of estimate and truth. The paper does not say how it drew its data. Here causes are fair"
        " coins, and parameters are uniform from 0 to 1.",
        _table_5(runner),
        plot_noisy_or,
        more_tables={
            "table-2": _table_2(),
            "table-3": grid,
            "table-3-by-size": by_size,
            "table-4": _table_4(runner),
            "table-6-simulated": _table_6(partial(runner, count=min(count, _QUICK_GRID_RUNS))),
            "default": _default(count, seed=seed, **engine),
        },
        notes=(
            f"Table 3 gives the median over {grid_runs:,} runs of the mean absolute error.",
            "Table 4 sets the paper's single draws beside our medians and median absolute errors.",
            "The data of Table 6 are not public. Its stand-in is one simulated survey of 50,000.",
            f"The default's row pools its strengths' errors and 95% intervals over {count:,} runs.",
        ),
    )


def _default(count: int, **engine: Any) -> pd.DataFrame:
    """The design of Table 5, and a small one in which a cause does nothing."""
    designs = [scenario([ANY] * (1 + MOST_CAUSES)), scenario([0.1, 0.0, 0.05, 0.6], 500, 0.5)]
    values = simulate(default_experiment, count, scenarios=designs, name="default", **engine).values
    table = {}
    for position, design in enumerate(designs):
        is_fitted = values["converged"][:, position]
        truth, estimate, low, high = (
            values[name][is_fitted, position, : 1 + design["causes"]]
            for name in ("truth", "estimate", "ci_low", "ci_high")
        )
        table[design["rows"], design["causes"]] = {
            "median_absolute_error": np.median(np.abs(estimate - truth)),
            "coverage": np.mean((low <= truth) & (truth <= high)),
            "median_width": np.median(high - low),
            "failures": np.sum(~is_fitted),
        }
    return pd.DataFrame.from_dict(table, "index").rename_axis(["rows", "causes"])


def _table_2() -> pd.DataFrame:
    present = np.array(list(itertools.product((0, 1), repeat=3)))[:, ::-1]
    cells = present, np.array(published.TABLE_1_RATES), np.ones(8)
    table = {"truth": published.TABLE_2_TRUTH, "paper": published.TABLE_2_ESTIMATES}
    with jax.enable_x64(True):
        closed_form = core.fit_least_squares(*cells, method="factorial").hazards
        hazards = {"ols": closed_form, "likelihood": core.fit_likelihood(*cells).hazards}
        ours = {name: np.asarray(core.strength(each)) for name, each in hazards.items()}
    return pd.DataFrame({**table, **ours, "coefficient": -np.asarray(closed_form)}, _PARAMETERS[:4])


def _table_3(runner: Runner) -> pd.DataFrame:
    levels = (100, 500, 10_000), (1, 2, 3, 8), (0.15, 0.5, 0.85, -1), (0.1, 0.5, 0.8, ANY)
    grid = [each for each in itertools.product(*levels) if each[1] > 1 or each[2] == 0.15]
    values = runner("table-3", [scenario([r] + [ANY] * k, n, rho) for n, k, rho, r in grid])
    index = pd.MultiIndex.from_tuples(
        [(n, k, rho if k > 1 else 0, "any" if r == ANY else str(r)) for n, k, rho, r in grid],
        names=["rows", "causes", "correlation", "r"],
    )
    parameters = np.array([causes + 1 for _, causes, _, _ in grid])
    errors = {
        method: pd.DataFrame(np.abs(values[method] - values["truth"]).sum(axis=2) / parameters)
        for method in _COMPARED
    }
    table = {method: each.median() for method, each in errors.items()}
    table |= {f"{method}_failures": each.isna().sum() for method, each in errors.items()}
    return pd.DataFrame(table).set_axis(index)


def _table_4(runner: Runner) -> pd.DataFrame:
    values = runner("table-4", [scenario(truth) for truth, _ in published.TABLE_4])
    tables = {}
    for position, (truth, paper) in enumerate(published.TABLE_4):
        ours = {method: values[method][:, position, : len(truth)] for method in METHODS}
        table = {method: np.median(each, axis=0) for method, each in ours.items()}
        table |= {f"error_{m}": np.median(np.abs(ours[m] - truth), axis=0) for m in _COMPARED}
        index = _PARAMETERS[: len(truth)]
        tables[position + 1] = pd.DataFrame({"truth": truth, "paper": paper, **table}, index)
    return pd.concat(tables, names=["data_set"])


def _table_5(runner: Runner) -> pd.DataFrame:
    values = runner("table-5", [scenario([ANY] * (1 + MOST_CAUSES))])
    truth = pd.DataFrame(values["truth"][:, 0], columns=_PARAMETERS)
    ours = {name: pd.DataFrame(values[name][:, 0], columns=_PARAMETERS) for name in _COMPARED}
    table = {
        "error_paper": published.TABLE_5_ERRORS,
        **{f"error_{name}": 100 * (each / truth - 1).abs().median() for name, each in ours.items()},
        "correlation_paper": published.TABLE_5_CORRELATIONS,
        **{f"correlation_{name}": each.corrwith(truth) for name, each in ours.items()},
        "failures": sum(each.isna().sum() for each in ours.values()),
    }
    return pd.DataFrame(table, _PARAMETERS)


def _table_6(runner: Runner) -> pd.DataFrame:
    scenarios = [scenario(each, 50_000, 0.3, prevalence=0.15) for each in _PRODUCTS.values()]
    values = runner("table-6", scenarios)
    causes = ["background", *(f"magazine {number}" for number in range(1, 5))]
    index = pd.MultiIndex.from_product([list(_PRODUCTS), causes], names=["product", "cause"])
    columns = {"rate": "buyers", "truth": "truth", "likelihood": "strength", "share": "share"}
    table = {f"{title}_percent": values[name][0, :, :5].ravel() for name, title in columns.items()}
    return 100 * pd.DataFrame(table, index)
