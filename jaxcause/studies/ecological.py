"""Five ecological estimators on simulated tables, with and without their assumption."""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcause.core import ecological as core
from jaxcause.plots.studies import plot_ecological
from jaxcause.simulation import simulate
from jaxcause.simulation.stored import MANIFEST, load_manifest
from jaxcause.studies.result import Study

METHODS = ("likelihood", "constrained", "gls", "lagrange", "deming")
GROUPS, SMALLEST, LARGEST = 96, 100, 400
MIXED = ((0.7, 0.2, 0.1), (0.2, 0.6, 0.2), (0.3, 0.3, 0.4))
LOYAL = ((0.97, 0.02, 0.01), (0.01, 0.98, 0.01), (0.45, 0.05, 0.5))


def _scenario(
    table: Any = MIXED, variety: float = 0.8, noise: float = 0.0, context: float = 0.0
) -> dict[str, Any]:
    """`variety` spreads the groups' log row shares. The other two move a group's log odds: `noise`
    at random, and `context` towards the column that its largest rows favour."""
    return {"table": np.array(table), "variety": variety, "noise": noise, "context": context}


SCENARIOS = {
    "model holds": _scenario(),
    "cells near 0 and 1": _scenario(table=LOYAL, variety=0.25),
    "groups much alike": _scenario(variety=0.1),
    "behaviour varies at random": _scenario(noise=0.4),
    "behaviour follows make-up": _scenario(context=1.0),
}


def draw_tables(key: PRNGKeyArray, scenario: dict[str, Any]) -> Float[Array, "group row column"]:
    """Each group's true table, drawn member by member."""
    size_key, share_key, noise_key, member_key = jax.random.split(key, 4)
    sizes = jax.random.uniform(size_key, (GROUPS, 1, 1), minval=SMALLEST, maxval=LARGEST)
    # XLA's GPU compiler can take many minutes to fuse a float64 normal draw into a softmax.
    spread, noise = jax.lax.optimization_barrier(
        (jax.random.normal(share_key, (GROUPS, 3)), jax.random.normal(noise_key, (GROUPS, 3, 3)))
    )
    spread *= scenario["variety"]
    shares = jax.nn.softmax(spread + jnp.log(jnp.array([[0.5, 0.35, 0.15]])))
    logits = jnp.log(scenario["table"])[None] + scenario["context"] * shares[:, None, :]
    logits += scenario["noise"] * noise
    cells = (shares[:, :, None] * jax.nn.softmax(logits)).reshape(GROUPS, -1)
    edges = jnp.cumsum(cells, axis=1).at[:, -1].set(1)
    members = jax.random.uniform(member_key, (GROUPS, 1, LARGEST))
    is_below = (members < edges[:, :, None]) & (jnp.arange(LARGEST)[None, None] < sizes)
    return jnp.diff(is_below.astype(cells.dtype).sum(axis=2), prepend=0).reshape(GROUPS, 3, 3)


def experiment(
    key: PRNGKeyArray, scenario: dict[str, Any], *, is_earlier: bool = False
) -> dict[str, Array]:
    """The percentage of members that each method misplaces, and of cells that are weak."""
    tables = draw_tables(key, scenario)
    rows, columns, truth = tables.sum(axis=2), tables.sum(axis=1), tables.sum(axis=0)
    results = {}
    for method in METHODS:
        settings = core.Settings(method=method, bootstrap=0, shrink=not is_earlier)
        result, info = core.estimate(key, rows, columns, settings)
        results[method] = 50 * jnp.abs(result.counts - truth).sum() / truth.sum()
        results[f"{method}_converged"] = info.is_converged
        if method == METHODS[0] and not is_earlier:
            results["weak"] = 100 * info.is_weak.mean(dtype=truth.dtype)
    return results


def default_experiment(
    key: PRNGKeyArray, scenario: dict[str, Any], *, is_earlier: bool = False
) -> dict[str, Array]:
    """The percentage of cells that the default's intervals cover, and their mean width."""
    tables = draw_tables(key, scenario)
    truth = tables.sum(axis=0) / tables.sum(axis=(0, 2))[:, None]
    draw_key = jax.random.fold_in(key, 4)  # The tables have the first four.
    settings = core.Settings(interval="sampling", shrink=False) if is_earlier else core.Settings()
    result, _ = core.estimate(draw_key, tables.sum(axis=2), tables.sum(axis=1), settings)
    is_covered = (result.ci_low <= truth) & (truth <= result.ci_high)
    width = {} if is_earlier else {"width": (result.ci_high - result.ci_low).mean()}
    return {"coverage": 100 * is_covered.mean(dtype=truth.dtype), **width}


def _is_earlier(checkpoint: Any, name: str | None) -> bool:
    """Checkpoints that count no weak cells resume with the settings that gave their numbers."""
    if checkpoint is None:
        return False
    folder = Path(checkpoint).expanduser() / (name or "")
    if not (folder / MANIFEST).is_file():
        return False
    return not any("weak" in each["name"] for each in load_manifest(folder).get("outputs", []))


def run(*, replicates: int | None = None, seed: int = 0, **engine: Any) -> Study:
    replicates = replicates or 100
    options = {"scenarios": list(SCENARIOS.values()), "seed": seed, **engine}
    is_earlier = _is_earlier(engine.get("checkpoint"), engine.get("name"))
    values = simulate(partial(experiment, is_earlier=is_earlier), replicates, **options).values
    options["name"] = f"{engine.get('name') or 'ecological'} intervals"
    intervals = simulate(partial(default_experiment, is_earlier=is_earlier), replicates, **options)
    values = {**values, **intervals.values}

    def of_default(name: str, method: str, kept: Any) -> pd.Series:
        return pd.Series(values[name][kept] if method == METHODS[0] and name in values else np.nan)

    records = []
    for position, scenario in enumerate(SCENARIOS):
        for method in METHODS:
            kept = values[f"{method}_converged"][:, position], position
            errors = pd.Series(values[method][kept])
            covered, width, weak = (
                of_default(x, method, kept) for x in ("coverage", "width", "weak")
            )
            figures = errors.mean(), errors.sem(), replicates - len(errors), covered.mean()
            records.append((scenario, method, *figures, covered.sem(), width.mean(), weak.mean()))
    columns = [
        "misplaced",
        "mc_error",
        "failures",
        "coverage",
        "coverage_mc_error",
        "width",
        "weak",
    ]
    table = pd.DataFrame(records, columns=["scenario", "method", *columns])
    table = table.set_index(["scenario", "method"])
    failures, default = int(table["failures"].sum()), table.xs(METHODS[0], level="method")
    display = table["misplaced"].unstack(sort=False).round(2)
    display["default's coverage"] = default["coverage"].round(1)
    if not is_earlier:
        display["width"] = default["width"].round(2)
    notes = {
        f"{failures:,} fits found no solution and are left out.": failures,
        "This checkpoint holds the results of shrink=False and interval='sampling'. A new folder"
        " gives those of the defaults.": is_earlier,
    }
    return Study(
        "ecological",
        "members misplaced (%) in simulated 3 x 3 tables",
        f"Means of {replicates:,} replicates, each with {GROUPS} groups of {SMALLEST} to {LARGEST}."
        " Least squares weights groups by size. The last scenario breaks the assumption that all"
        " five estimates share. Coverage is the percentage of cells inside the 95% intervals of"
        " the default, the likelihood, and width is their mean width.",
        table,
        plot_ecological,
        display=display,
        notes=tuple(note for note, applies in notes.items() if applies),
    )
