"""Bias and coverage of absolute, relative and time effects, and the calibration of P(best).

The paper has no simulation, so both designs are ours.
"""

import itertools
from functools import partial
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxcause.core import effects as core
from jaxcause.simulation import simulate
from jaxcause.studies.result import Study

QUICK_REPLICATES = 1000
UNITS = (60, 300)
PERIOD_EFFECTS = (0.2, 0.4, 0.5, 0.5)
EFFECT_SLOPE = 0.5
RANKED_ARMS, ROWS_PER_ARM, ARM_SPREAD = 4, 50, 0.25


def panel_experiment(key: PRNGKeyArray, scenario: dict[str, Any]) -> dict[str, Any]:
    """Units seen in four periods, a third of them treated, with noise that lasts and varies."""
    units, periods = scenario["units"], len(PERIOD_EFFECTS)
    unit, period = jnp.divmod(jnp.arange(units * periods), periods)
    x_key, unit_key, noise_key = jax.random.split(key, 3)
    x, treated = jax.random.normal(x_key, (units,))[unit], unit % 3 == 0
    untreated = 4 + 0.1 * period + x
    gain = jnp.array(PERIOD_EFFECTS)[period] + EFFECT_SLOPE * x
    noise = jax.random.normal(unit_key, (units,))[unit] + jax.random.normal(noise_key, unit.shape)
    y = untreated + treated * gain + (0.5 + 0.25 * treated) * noise

    def matrix(arm: Any) -> Array:  # y ~ arm * (C(period) + x)
        covariates = jnp.column_stack([jax.nn.one_hot(period, periods, dtype=x.dtype), x])
        return jnp.hstack([covariates, covariates * jnp.reshape(arm, (-1, 1))])

    model = core.fit_model(matrix(treated), y, clusters=unit, num_clusters=units)
    unclustered = core.fit_model(matrix(treated), y)
    arms = jnp.stack([matrix(False), matrix(True)])
    means = core.baselines(arms, model.coefficients, groups=period, num_groups=periods)
    by_period = means.pick(slice(1, 2)).minus(means.pick(slice(1)))
    total = core.cumulative(by_period).pick((0, -1))
    share = jnp.asarray(1 / periods, x.dtype)
    average, control = total.times(share), core.cumulative(means).pick((0, -1)).times(share)

    def judged(contrast: core.Contrast, truth: Any, fit: core.Model = model) -> dict[str, Any]:
        error = core.std_error(contrast, fit.covariance)
        return {"estimate": contrast.value, "std_error": error, "truth": truth}

    lift = judged(core.lift(average, control), gain.mean() / untreated.mean())
    low, high = core.fieller(average, control, model.covariance, NormalDist().inv_cdf(0.975))
    return {
        "average": judged(average, gain.mean()),
        "average, for the population": judged(average, jnp.array(PERIOD_EFFECTS).mean()),
        "lift": lift,
        "lift, Fieller": {**lift, "ci_low": low, "ci_high": high},
        "last period": judged(by_period.pick((0, -1)), gain.reshape(units, periods)[:, -1].mean()),
        "cumulative": judged(total, periods * gain.mean()),
        "cumulative, unclustered": judged(total, periods * gain.mean(), unclustered),
    }


def ranking_experiment(key: PRNGKeyArray) -> dict[str, Any]:
    """Arm means drawn from a normal distribution, and ranked with that prior and with none."""
    mean_key, noise_key, point_key = jax.random.split(key, 3)
    truth = ARM_SPREAD * jax.random.normal(mean_key, (RANKED_ARMS,))
    matrix = jnp.eye(RANKED_ARMS, dtype=truth.dtype).repeat(ROWS_PER_ARM, axis=0)
    y = matrix @ truth + jax.random.normal(noise_key, (len(matrix),))
    points = jax.random.uniform(point_key, (512, RANKED_ARMS - 1))

    def p_best(scale: Array) -> Array:
        prior = core.Prior(jnp.zeros_like(truth), jnp.full_like(truth, scale))
        model = core.fit_model(matrix, y, shrinkage=prior)
        return core.rank_arms(model.coefficients, model.covariance, points).p_best

    matching, flat = jax.lax.map(p_best, jnp.array([ARM_SPREAD, jnp.inf]))
    return {"matching": matching, "flat": flat, "is_best": truth == truth.max()}


def run(*, replicates: int | None = None, seed: int = 0, **engine: Any) -> Study:
    replicates = replicates or QUICK_REPLICATES
    sizes = {"units": list(UNITS)}
    panel = simulate(
        panel_experiment,
        replicates,
        scenarios=sizes,
        static=["units"],
        seed=seed,
        name="panel",
        **engine,
    )
    ranking = simulate(ranking_experiment, replicates, seed=seed, name="ranking", **engine)
    columns = [
        "replicates",
        "failures",
        "bias",
        "bias_mc_error",
        "rmse",
        "coverage",
        "coverage_mc_error",
    ]
    calibration = _calibration(ranking.values)
    return Study(
        "effects",
        "bias, coverage, and the calibration of P(best)",
        f"{replicates:,} panels of each size, with four periods and errors clustered by unit."
        " Intervals are at 95%. The truth is the effect on the sample's own covariates, except"
        " for the population. The calibration groups the arms of as many four-arm experiments"
        " by their stated P(best).",
        panel.summary()[columns],
        partial(_draw, calibration),
        more_tables={"calibration": calibration},
    )


def _calibration(values: dict[str, Any]) -> pd.DataFrame:
    edges = np.array([0, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1])
    bands = np.array([f"{low:g} to {high:g}" for low, high in itertools.pairwise(edges)])
    tables = {}
    for prior in ("matching", "flat"):
        arms = pd.DataFrame(
            {"p_best": values[prior].ravel(), "was_best": values["is_best"].ravel()}
        )
        groups = arms.astype(float).groupby(np.digitize(arms["p_best"], edges[1:-1]))
        table = groups.mean().assign(mc_error=groups["was_best"].sem(), arms=groups.size())
        tables[prior] = table.set_axis(bands[table.index])
    return pd.concat(tables, names=["prior", "stated"])


def _draw(calibration: pd.DataFrame, table: pd.DataFrame) -> Any:
    from jaxcause.plots.studies import plot_effects

    return plot_effects(calibration, table)
