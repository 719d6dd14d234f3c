"""The default `infer_direction` on linear pairs whose errors have shapes drawn at random.

python -m bench.direction_shapes [accuracy] [false-arrows] [many-rows]
"""

import sys
import warnings

import jax
import lingam
import numpy as np
import pandas as pd

import jaxcause as jc
from bench.direction_accuracy import summary
from bench.harness import report
from jaxcause.core import direction as core

Random = np.random.Generator


def source(random: Random, rows: int) -> np.ndarray:
    """Unit-variance draws from a random member of one of four families, none used in the design."""
    u, family = random.random(rows + 4000), random.integers(4)
    if family == 0:  # Generalised lambda.
        left, right = random.uniform(-0.2, 1.5, 2)
        values = (u**left - 1) / left - ((1 - u) ** right - 1) / right
    elif family == 1:  # Sinh-arcsinh.
        normal, skew = random.normal(size=len(u)), random.uniform(-1, 1)
        values = np.sinh((np.arcsinh(normal) + skew) * np.exp(random.uniform(-0.7, 0.7)))
    elif family == 2:  # Kumaraswamy.
        a, b = np.exp(random.uniform(-0.7, 1.6, 2))
        values = (1 - u ** (1 / b)) ** (1 / a)
    else:  # A quantile function through random points.
        values = np.interp(u, np.linspace(0, 1, 7), random.exponential(size=7).cumsum())
    return ((values - values.mean()) / values.std())[:rows]


def linear_pair(random: Random, rows: int, confounders: int) -> pd.DataFrame:
    """The study's design, with the columns in random order."""
    slope, *loadings = random.uniform(0.5, 1.5, 1 + 2 * confounders) * random.choice(
        [-1, 1], 1 + 2 * confounders
    )
    hidden = np.array([source(random, rows) for _ in range(confounders)]).reshape(-1, rows)
    first, second = np.reshape(loadings, (2, confounders)) @ hidden
    cause = first + 3 * source(random, rows)
    data = pd.DataFrame(
        {"cause": cause, "effect": slope * cause + second + 3 * source(random, rows)}
    )
    return data[random.permutation(data.columns)]


def answers(random: Random, count: int, rows: int, confounders: list[int]) -> pd.DataFrame:
    found = []
    for k in range(count):
        data = linear_pair(random, rows, confounders[k % len(confounders)])
        ours, first = (
            jc.infer_direction(data, *data),
            lingam.DirectLiNGAM().fit(data).causal_order_[0],
        )
        found.append(
            {"ours": ours.cause == "cause", "peer": data.columns[first] == "cause"}
            | {"decided": ours.decided, "probability": ours.probability, "shape": ours.shape}
        )
    return pd.DataFrame(found)


def show(title: str, found: pd.DataFrame) -> None:
    report(title, [summary(found) | {"linear": (found["shape"] == "linear").mean()}])
    bands = found.groupby(pd.cut(found["probability"].clip(upper=1), [0, 0.5, 0.7, 0.9, 0.97, 1]))
    table = bands.agg(
        pairs=("ours", "size"), stated=("probability", "mean"), right=("ours", "mean")
    )
    report("Calibration", table.reset_index().to_dict("records"))


def accuracy() -> None:
    show("100 rows, 0 to 6 confounders", answers(np.random.default_rng(1), 1000, 100, [*range(7)]))


def many_rows() -> None:
    show(
        "3,000 rows, 0 to 12 confounders", answers(np.random.default_rng(2), 150, 3000, [0, 6, 12])
    )


def false_arrows(count: int = 100, rows: int = 200) -> None:
    """Beside the library of shapes alone, with no check and no curve."""
    random, grid, table = np.random.default_rng(3), core.build_grid()[0], []
    draws = {
        "normal errors": lambda: random.normal(size=(rows, 2)).cumsum(axis=1),
        "only a common cause": lambda: (
            np.column_stack([source(random, rows) for _ in range(2)])
            + source(random, rows)[:, None]
        ),
    }
    for name, draw in draws.items():
        ours = library = 0
        for pair in (draw() for _ in range(count)):
            ours += jc.infer_direction(pd.DataFrame(pair), 0, 1).decided
            fit = core.fit_adaptive(
                jax.random.key(0), pair, np.ones(rows), grid, drop_hopeless=True
            )
            library += bool(fit.verdict.answers[: core.NO_ARROW].max() > 0.9)
        table.append({"data": name, "pairs": count, "decided": ours, "by the library": library})
    report("Pairs with no direction to find", table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jc.JaxcauseWarning)
    parts = {"accuracy": accuracy, "false-arrows": false_arrows, "many-rows": many_rows}
    for part in sys.argv[1:] or parts:
        parts[part]()
