"""Coverage of `attribute_change`'s intervals, with its default learners, on a curved design.

Every mechanism is curved or skewed and changes its noise. The truth comes from drawing four
million rows under each mix of mechanisms.
"""

import argparse
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

import jaxcause as jc
from bench.harness import report
from jaxcause.core import attribution as core
from jaxcause.core.attribution.games import shapley_game

STATISTICS: dict[str, tuple[Any, Any]] = {
    "mean": ("mean", np.mean),
    "variance": ("variance", np.var),
    "0.75 quantile": (jc.Quantile(0.75), lambda y: np.quantile(y, 0.75)),
}


def draw(key: PRNGKeyArray, rows: int, source: Any) -> core.Sample:
    noise = jax.random.normal(key, (3, rows))
    x = (0.0, 0.3)[source[0]] + (1.0, 1.1)[source[0]] * noise[0]
    m = jnp.sin(1.5 * x) + (0.0, 0.3)[source[1]] + (0.8, 0.9)[source[1]] * noise[1]
    spread = (0.7, 1.0)[source[2]] * (1 + 0.3 * jnp.tanh(x))
    y = jnp.abs(x) + 2 * jnp.tanh(m) + (0.3, 0.6)[source[2]] * jnp.cos(x) * m + spread * noise[2]
    return core.Sample(jnp.stack([x, m], axis=1), y)


def replicate(key: PRNGKeyArray, rows: int, statistic: Any) -> core.Result:
    old_key, new_key, fit_key = jax.random.split(key, 3)
    old, new = draw(old_key, rows, (0, 0, 0)), draw(new_key, rows, (1, 1, 1))
    return core.estimate(fit_key, old, new, core.Settings(statistic=statistic))[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--rows", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    game = shapley_game(3)
    with jax.enable_x64(True):
        large = (draw(jax.random.key(1), 4_000_000, source) for source in game.coalitions)
        outcomes = [np.asarray(sample.outcome) for sample in large]
    results = []
    for name, (statistic, direct) in STATISTICS.items():
        truth = game.contrasts @ [direct(y) for y in outcomes]
        experiment = partial(replicate, rows=args.rows, statistic=statistic)
        runs = core.Result(**jc.simulate(experiment, args.replicates, seed=args.seed).values)
        columns = {
            "share": ["x", "m", "y"],
            "truth": truth,
            "bias": runs.estimate.mean(axis=0) - truth,
            "sd": runs.estimate.std(axis=0, ddof=1),
            "std_error": runs.std_error.mean(axis=0),
            "coverage": ((runs.ci_low <= truth) & (truth <= runs.ci_high)).mean(axis=0),
        }
        results += pd.DataFrame({"statistic": name, **columns}).to_dict("records")
    report(f"95% intervals over {args.replicates} data sets of {args.rows} rows a sample", results)


if __name__ == "__main__":
    main()
