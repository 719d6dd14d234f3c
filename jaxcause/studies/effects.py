"""Bias and coverage of absolute, relative and time effects, and the calibration of P(best).

The paper has no simulation, so the designs are ours.
"""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxcause.core import effects as core
from jaxcause.core.estimates import Estimates
from jaxcause.simulation import simulate
from jaxcause.studies import real_experiments
from jaxcause.studies.result import Study

QUICK_REPLICATES = 1000
UNITS = (60, 300)
PERIOD_EFFECTS = (0.2, 0.4, 0.5, 0.5)
EFFECT_SLOPE = 0.5
RANKED_ARMS, ROWS_PER_ARM, ARM_SPREAD = 4, 50, 0.25


class Panel(NamedTuple):
    """`matrices` are those of y ~ arm * (C(period) + x). `gain` is each row's own effect."""

    matrices: Array
    treated: Array
    y: Array
    unit: Array
    period: Array
    untreated: Array
    gain: Array


def draw_panel(key: PRNGKeyArray, units: int) -> Panel:
    """Units seen in four periods, a third of them treated, with noise that lasts and varies."""
    periods = len(PERIOD_EFFECTS)
    unit, period = jnp.divmod(jnp.arange(units * periods), periods)
    x_key, unit_key, noise_key = jax.random.split(key, 3)
    x, treated = jax.random.normal(x_key, (units,))[unit], unit % 3 == 0
    untreated = 4 + 0.1 * period + x
    gain = jnp.array(PERIOD_EFFECTS)[period] + EFFECT_SLOPE * x
    noise = jax.random.normal(unit_key, (units,))[unit] + jax.random.normal(noise_key, unit.shape)
    y = untreated + treated * gain + (0.5 + 0.25 * treated) * noise
    covariates = jnp.column_stack([jax.nn.one_hot(period, periods, dtype=x.dtype), x])
    matrices = jnp.stack([jnp.hstack([covariates, arm * covariates]) for arm in (0, 1)])
    return Panel(matrices, treated, y, unit, period, untreated, gain)


def default_experiment(key: PRNGKeyArray, scenario: dict[str, Any]) -> dict[str, Any]:
    """No options, on the last period alone, whose rows are independent."""
    panel, periods = draw_panel(key, scenario["units"]), len(PERIOD_EFFECTS)
    last = slice(periods - 1, None, periods)
    # The other periods' columns are zero there.
    matrices = panel.matrices[:, last][..., np.array([-7, -6, -2, -1])]
    result, _ = core.estimate(key, matrices, panel.treated[last], panel.y[last])
    fields = {name: getattr(result, name)[0] for name in Estimates._fields}
    return {"default, last period alone": {**fields, "truth": panel.gain[last].mean()}}


def panel_experiment(key: PRNGKeyArray, scenario: dict[str, Any]) -> dict[str, Any]:
    """Effects by period, with their sums and lifts, as in the paper: HC1 and normal intervals."""
    units, periods = scenario["units"], len(PERIOD_EFFECTS)
    matrices, treated, y, unit, period, untreated, gain = draw_panel(key, units)
    settings = core.Settings(cov="HC1", num_segments=periods)
    estimate = partial(core.estimate, key, matrices, treated, y, settings, segments=period)
    (by_period, clustered), (_, unclustered) = estimate(cluster=unit), estimate()

    def as_normal(info: core.Info) -> core.Uncertainty:
        return core.Uncertainty(*info.uncertainty[:3])

    def summed(info: core.Info) -> tuple[core.Contrast, core.Contrast]:
        """The effect and the control's mean, over all periods."""
        return core.compare(core.cumulative(info.means), np.array(1), np.array(-1))

    total, control = summed(clustered)
    average = total.times(jnp.asarray(1 / periods, y.dtype))

    def judged(contrast: core.Contrast, truth: Any, info: core.Info = clustered) -> dict[str, Any]:
        found, _ = core.report(contrast, as_normal(info))
        return {"estimate": found.estimate, "std_error": found.std_error, "truth": truth}

    lift = judged(core.lift(total, control), gain.mean() / untreated.mean())
    fieller, _ = core.report_lift(total, control, as_normal(clustered), interval="fieller")
    return {
        "average": judged(average, gain.mean()),
        "average, for the population": judged(average, jnp.array(PERIOD_EFFECTS).mean()),
        "lift": lift,
        "lift, Fieller": {**lift, "ci_low": fieller.ci_low, "ci_high": fieller.ci_high},
        "last period": {
            "estimate": by_period.estimate[0, -1],
            "std_error": by_period.std_error[0, -1],
            "truth": gain.reshape(units, periods)[:, -1].mean(),
        },
        "cumulative": judged(total, periods * gain.mean()),
        "cumulative, unclustered": judged(
            summed(unclustered)[0], periods * gain.mean(), unclustered
        ),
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
    by_size: dict[str, Any] = {"scenarios": {"units": list(UNITS)}, "static": ["units"]}
    summaries = [
        simulate(experiment, replicates, seed=seed, name=name, **by_size, **engine).summary()
        for name, experiment in (("default", default_experiment), ("panel", panel_experiment))
    ]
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
    calibration, run_one = _calibration(ranking.values), partial(simulate, seed=seed, **engine)
    more = real_experiments.tables(run_one, replicates)
    return Study(
        "effects",
        "bias, coverage, and the calibration of P(best)",
        f"{replicates:,} panels of each size, with four periods and errors clustered by unit."
        " The default has no options, and so is given one period; the rest have the paper's HC1"
        " errors and normal intervals."
        " Intervals are at 95%. The truth is the effect on the sample's own covariates, except"
        " for the population. The calibration groups the arms of as many four-arm experiments"
        " by their stated P(best). The other tables are of the defaults, at as many replicates:"
        " the share of 5% tests that reject a true null, and the coverage of 95% intervals.",
        pd.concat(summaries)[columns].sort_index(level="units", sort_remaining=False),
        partial(_draw, calibration, more["few clusters"]),
        more_tables={"calibration": calibration, **more},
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


def _draw(calibration: pd.DataFrame, rejections: pd.DataFrame, table: pd.DataFrame) -> Any:
    from jaxcause.plots.studies import plot_effects

    return plot_effects(calibration, rejections, table)
