"""The five ecological estimators on simulated tables, with and without their assumption."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcause.core import ecological as core
from jaxcause.ecological.fit import METHODS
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
    spread = scenario["variety"] * jax.random.normal(share_key, (GROUPS, 3))
    shares = jax.nn.softmax(spread + jnp.log(jnp.array([[0.5, 0.35, 0.15]])))
    logits = jnp.log(scenario["table"])[None] + scenario["context"] * shares[:, None, :]
    logits += scenario["noise"] * jax.random.normal(noise_key, logits.shape)
    cells = (shares[:, :, None] * jax.nn.softmax(logits)).reshape(GROUPS, -1)
    edges = jnp.cumsum(cells, axis=1).at[:, -1].set(1)
    members = jax.random.uniform(member_key, (GROUPS, 1, LARGEST))
    is_below = (members < edges[:, :, None]) & (jnp.arange(LARGEST)[None, None] < sizes)
    return jnp.diff(is_below.astype(cells.dtype).sum(axis=2), prepend=0).reshape(GROUPS, 3, 3)


def experiment(key: PRNGKeyArray, scenario: dict[str, Any]) -> dict[str, Array]:
    tables = draw_tables(key, scenario)
    rows, columns, truth = tables.sum(axis=2), tables.sum(axis=1), tables.sum(axis=0)
    results = {}
    for method in METHODS:
        if method == "likelihood":
            fit = core.fit_likelihood(rows, columns)
        else:
            fit = core.fit_least_squares(rows, columns, method=method)
        counts = fit.probabilities * truth.sum(axis=1, keepdims=True)
        results[method] = 50 * jnp.abs(counts - truth).sum() / truth.sum()
        results[f"{method}_converged"] = fit.is_converged
    return results


def run(*, replicates: int | None = None, seed: int = 0, **engine: Any) -> Study:
    replicates = replicates or 100
    scenarios = list(SCENARIOS.values())
    values = simulate(experiment, replicates, scenarios=scenarios, seed=seed, **engine).values
    records = []
    for position, scenario in enumerate(SCENARIOS):
        for method in METHODS:
            errors = pd.Series(values[method][:, position])
            errors = errors[values[f"{method}_converged"][:, position]]
            records.append(
                (scenario, method, errors.mean(), errors.sem(), replicates - len(errors))
            )
    columns = ["scenario", "method", "misplaced", "mc_error", "failures"]
    table = pd.DataFrame(records, columns=columns).set_index(columns[:2])
    failures = int(table["failures"].sum())
    return Study(
        "ecological",
        "members misplaced (%) in simulated 3 x 3 tables",
        f"Means of {replicates:,} replicates, each with {GROUPS} groups of {SMALLEST} to {LARGEST}."
        " Least squares weights groups by size. The last scenario breaks the assumption that all"
        " five methods share.",
        table,
        plot_ecological,
        display=table["misplaced"].unstack(sort=False).round(2),
        notes=(f"{failures:,} fits found no solution and are left out.",) if failures else (),
    )
