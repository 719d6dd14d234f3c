"""Coverage of `attribute_change`'s intervals, with its default learners, on a curved design.

Every mechanism is curved or skewed and changes its noise. The truth comes from drawing four
million rows under each mix of mechanisms. This goes through the facade, one data set at a time,
because the choice of learner is part of what is measured.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxcause as jc
from bench.harness import report
from jaxcause.core.attribution.games import shapley_game

STATISTICS: dict[str, tuple[Any, Any]] = {
    "mean": ("mean", np.mean),
    "variance": ("variance", np.var),
    "0.75 quantile": (jc.Quantile(0.75), lambda y: np.quantile(y, 0.75)),
}


def draw(rng: np.random.Generator, rows: int, source: Any) -> pd.DataFrame:
    noise = rng.normal(size=(3, rows))
    x = (0.0, 0.3)[source[0]] + (1.0, 1.1)[source[0]] * noise[0]
    m = np.sin(1.5 * x) + (0.0, 0.3)[source[1]] + (0.8, 0.9)[source[1]] * noise[1]
    spread = (0.7, 1.0)[source[2]] * (1 + 0.3 * np.tanh(x))
    y = np.abs(x) + 2 * np.tanh(m) + (0.3, 0.6)[source[2]] * np.cos(x) * m + spread * noise[2]
    return pd.DataFrame({"x": x, "m": m, "y": y})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--rows", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", jc.OverlapWarning)

    game = shapley_game(3)
    outcomes = [
        draw(np.random.default_rng(1), 4_000_000, c)["y"].to_numpy() for c in game.coalitions
    ]
    results = []
    for name, (statistic, direct) in STATISTICS.items():
        truth = game.contrasts @ [direct(y) for y in outcomes]
        frames = []
        for replicate in range(args.replicates):
            rng = np.random.default_rng([args.seed, replicate])
            old, new = draw(rng, args.rows, (0, 0, 0)), draw(rng, args.rows, (1, 1, 1))
            change = jc.attribute_change(
                old, new, outcome="y", causes=["x", "m"], statistic=statistic
            )
            frames.append(change.to_frame().assign(truth=truth))
        for cause, runs in pd.concat(frames).groupby("cause", sort=False):
            results.append(
                {
                    "statistic": name,
                    "share": cause,
                    "truth": runs["truth"].iloc[0],
                    "bias": (runs["estimate"] - runs["truth"]).mean(),
                    "sd": runs["estimate"].std(),
                    "std_error": runs["std_error"].mean(),
                    "coverage": runs["truth"].between(runs["ci_low"], runs["ci_high"]).mean(),
                }
            )
    report(f"95% intervals over {args.replicates} data sets of {args.rows} rows a sample", results)


if __name__ == "__main__":
    main()
