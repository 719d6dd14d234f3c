"""Accuracy of ecological inference on real tables whose cells are known.

python -m bench.ecological_accuracy [errors] [tuning] [coverage]     (default: all three)
"""

import sys
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxcause as jc
from bench import elections
from bench.elections import Tables
from bench.harness import report
from jaxcause.core import ecological as core
from jaxcause.studies import ecological as study

CANDIDATES = 24
SIMULATED_TABLES = 40


def fit(tables: Tables, **options: Any) -> Any:
    return jc.fit_ecological(tables.margins, tables.rows, tables.columns, by="id", **options)


def by_election(values: pd.Series) -> dict[str, float]:
    """Means for each election, or other data set, and for all districts together."""
    source = values.index.get_level_values("id").str.split("_").str[0]
    means = values.groupby(source, sort=False).mean().to_dict()
    return means | ({"all 355": values.mean()} if len(means) > 1 else {})


def errors(data: dict[str, Tables]) -> None:
    found = {
        method: [
            elections.misplaced(fit(each, method=method, bootstrap=0).counts, each.truth)
            for each in data.values()
        ]
        for method in ("likelihood", "constrained")
    }
    rows = [
        {"method": method}
        | {name: mean for each in parts for name, mean in by_election(each).items()}
        for method, parts in found.items()
    ]
    report("Members misplaced (%)", rows)
    districts = found["likelihood"][0][data["elections"].margins["id"].unique()]
    is_seen = np.arange(len(districts)) % 3 == 0
    parts = {"every third, used in the design": is_seen, "the others": ~is_seen}
    report(
        "The default, by part",
        [{"districts": name, **by_election(districts[part])} for name, part in parts.items()],
    )


def tuning(data: dict[str, Tables]) -> None:
    """Choose among random settings on four elections, and score the choice on the fifth."""
    tables, random = data["elections"], np.random.default_rng(0)
    names = tables.margins["id"].unique()
    reach = np.log([1.25 if name == "trend" else 2 for name in core.Tuning._fields])
    settings = np.array(core.Tuning()) * np.exp(
        random.uniform(-reach, reach, (CANDIDATES, len(reach)))
    )
    found = pd.DataFrame(np.nan, pd.Index(names, name="id"), range(CANDIDATES))
    for name in names:
        rows, columns = (
            np.pad(side, ((0, 1024 - len(side)), (0, 8 - side.shape[1])))
            for side in elections.arrays(tables, name)
        )
        truth = (
            tables.truth[name]
            .unstack()
            .reindex(index=tables.rows, columns=tables.columns)
            .fillna(0)
            .to_numpy()
        )
        with jax.enable_x64(True):
            fits = [
                core.fit_likelihood(rows, columns, tuning=core.Tuning(*each))
                for each in settings.tolist()
            ]
        counts = np.array([each.probabilities for each in fits]) * rows.sum(axis=0)[:, None]
        found.loc[name] = 50 * np.abs(counts - truth).sum(axis=(1, 2)) / truth.sum()
    election = found.index.str.split("_").str[0]
    held_out = pd.concat(
        found.loc[election == each, found[election != each].mean().idxmin()]
        for each in election.unique()
    )
    ranked = found.mean().sort_values().index
    choices = {
        "best on the other elections": held_out,
        "the median": found[ranked[CANDIDATES // 2]],
        "the worst": found[ranked[-1]],
    }
    report(
        f"Members misplaced (%) under {CANDIDATES} random settings",
        [{"setting": name, **by_election(each)} for name, each in choices.items()],
    )


def coverage(data: dict[str, Tables]) -> None:
    covered, widths = {}, {}
    for tables in data.values():
        found = fit(tables).to_frame()
        truth = (tables.truth / tables.truth.groupby(["id", "row"]).transform("sum")).reindex(
            found.index, fill_value=0
        )
        covered |= by_election(100 * truth.between(found["ci_low"], found["ci_high"]))
        widths |= by_election(found["ci_high"] - found["ci_low"])
    report(
        "95% intervals on real tables",
        [{"": "covered (%)", **covered}, {"": "mean width", **widths}],
    )
    report(
        "95% intervals on simulated tables",
        [
            simulated_coverage(name)
            for name in ("model holds", "behaviour varies at random", "behaviour follows make-up")
        ],
    )


def simulated_coverage(scenario: str) -> dict:
    hits = {"likelihood": [], "constrained": []}
    for key in jax.random.split(jax.random.key(0), SIMULATED_TABLES):
        cells = np.asarray(jax.jit(study.draw_tables)(key, study.SCENARIOS[scenario]), float)
        data = pd.DataFrame(np.hstack([cells.sum(axis=2), cells.sum(axis=1)]))
        truth = (cells.sum(axis=0) / cells.sum(axis=(0, 2))[:, None]).ravel()
        for method, found in hits.items():
            table = jc.fit_ecological(data, [0, 1, 2], [3, 4, 5], method=method).to_frame()
            found.append(np.mean((table["ci_low"] <= truth) & (truth <= table["ci_high"])))
    return {"scenario": scenario} | {
        f"{name} covered (%)": 100 * np.mean(found) for name, found in hits.items()
    }


def main() -> None:
    data = {name: elections.load(name) for name in elections.SOURCES}
    if all(tables is not None for tables in data.values()):
        parts = {"errors": errors, "tuning": tuning, "coverage": coverage}
        for name in sys.argv[1:] or parts:
            parts[name](data)


if __name__ == "__main__":
    main()
