"""The five ecological estimators on simulated tables, with and without their assumption."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcause.core import ecological as core
from jaxcause.core.ecological.estimator import METHODS
from jaxcause.plots.studies import plot_ecological
from jaxcause.simulation import simulate
from jaxcause.studies.result import Study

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


def experiment(key: PRNGKeyArray, scenario: dict[str, Any]) -> dict[str, Array]:
    """The percentage of members that each method misplaces."""
    tables = draw_tables(key, scenario)
    rows, columns, truth = tables.sum(axis=2), tables.sum(axis=1), tables.sum(axis=0)
    results = {}
    for method in METHODS:
        result, info = core.estimate(key, rows, columns, core.Settings(method=method, bootstrap=0))
        results[method] = 50 * jnp.abs(result.counts - truth).sum() / truth.sum()
        results[f"{method}_converged"] = info.is_converged
    return results


def default_experiment(key: PRNGKeyArray, scenario: dict[str, Any]) -> dict[str, Array]:
    """The percentage of cells that the default's intervals cover, for the same tables."""
    tables = draw_tables(key, scenario)
    truth = tables.sum(axis=0) / tables.sum(axis=(0, 2))[:, None]
    draw_key = jax.random.fold_in(key, 4)  # The tables have the first four.
    result, _ = core.estimate(draw_key, tables.sum(axis=2), tables.sum(axis=1))
    is_covered = (result.ci_low <= truth) & (truth <= result.ci_high)
    return {"coverage": 100 * is_covered.mean(dtype=truth.dtype)}


def run(*, replicates: int | None = None, seed: int = 0, **engine: Any) -> Study:
    replicates = replicates or 100
    options = {"scenarios": list(SCENARIOS.values()), "seed": seed, **engine}
    values = simulate(experiment, replicates, **options).values
    options["name"] = f"{engine.get('name') or 'ecological'} intervals"
    coverage = simulate(default_experiment, replicates, **options).values["coverage"]
    records = []
    for position, scenario in enumerate(SCENARIOS):
        for method in METHODS:
            is_kept = values[f"{method}_converged"][:, position]
            errors = pd.Series(values[method][is_kept, position])
            covered = pd.Series(coverage[is_kept, position] if method == METHODS[0] else np.nan)
            figures = errors.mean(), errors.sem(), replicates - len(errors)
            records.append((scenario, method, *figures, covered.mean(), covered.sem()))
    columns = ["misplaced", "mc_error", "failures", "coverage", "coverage_mc_error"]
    table = pd.DataFrame(records, columns=["scenario", "method", *columns])
    table = table.set_index(["scenario", "method"])
    failures = int(table["failures"].sum())
    display = table["misplaced"].unstack(sort=False).round(2)
    display["default's coverage"] = table["coverage"].xs(METHODS[0], level="method").round(1)
    return Study(
        "ecological",
        "members misplaced (%) in simulated 3 x 3 tables",
        f"Means of {replicates:,} replicates, each with {GROUPS} groups of {SMALLEST} to {LARGEST}."
        " Least squares weights groups by size. The last scenario breaks the assumption that all"
        " five methods share. Coverage is the percentage of cells inside the 95% intervals of"
        " the default, the likelihood.",
        table,
        plot_ecological,
        display=display,
        notes=(f"{failures:,} fits found no solution and are left out.",) if failures else (),
    )
