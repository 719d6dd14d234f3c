"""The learners, and a replicate of each machine-learning study, against scikit-learn.

    python -m bench.learners [accuracy] [fits] [e] [f] [lasso]

Both sides get one core where the system allows it, since replicates spread over cores alike.
"""

import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import (
    GradientBoostingClassifier,
    GradientBoostingRegressor,
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV
from sklearn.neural_network import MLPClassifier, MLPRegressor
from threadpoolctl import threadpool_limits

from bench.harness import report, shared_file, timed
from jaxcause.core.learners import Boosting
from jaxcause.simulation import simulate
from jaxcause.studies.attribution import design1_model, design2, flexible_panels
from tests.learners.problems import PROBLEMS, counterparts, draw, logistic_cv, loss, peer_prediction

NETWORK = {"hidden_layer_sizes": (100, 100, 100), "early_stopping": True, "random_state": 0}
HISTOGRAMS = {"max_depth": 3, "max_bins": 64, "early_stopping": False}

# Features and a target.
Problem = tuple[np.ndarray, np.ndarray]


def wages(path: Path, is_binary: bool) -> tuple[Problem, Problem]:
    """4,000 workers to fit on and the rest to test on: their sex, or their log wage."""
    table = pd.read_csv(path).sample(frac=1, random_state=0)
    x = pd.get_dummies(table[["education", "occupation", "region"]].astype(str)).to_numpy(float)
    y = table["female"].to_numpy(float) if is_binary else np.log(table["wage"].to_numpy())
    return (x[:4_000], y[:4_000]), (x[4_000:], y[4_000:])


def synthetic(problem: str, is_binary: bool) -> tuple[Problem, Problem]:
    return draw(problem, is_binary), draw(problem, is_binary, rows=5_000)


def accuracy() -> None:
    problems = {problem: partial(synthetic, problem) for problem in PROBLEMS}
    if path := shared_file("data/cps2015.csv", "github.com/victor5as/mr_causal_attribution"):
        problems["wages"] = partial(wages, path)
    rows = []
    for name, (learner, *peers) in counterparts().items():
        for is_binary, peer in enumerate(peers):
            if peer is None:
                continue
            row = {"learner": name, "task": "classify" if is_binary else "regress"}
            fit = getattr(learner, row["task"])
            for problem, load in problems.items():
                (x, y), (new_x, new_y) = load(is_binary)
                ours = learner.predict(fit(jax.random.key(0), x, y, np.ones(len(y))), new_x)
                theirs = peer_prediction(peer.fit(x, y), new_x, is_binary)
                row[problem] = loss(ours, new_y, is_binary) / loss(theirs, new_y, is_binary)
            rows.append(row)
    report("Held-out loss over scikit-learn's", rows)


def fits() -> None:
    """One classifier at a time, at two sizes."""
    pairs = {name: counterparts()[name][::2] for name in ("ridge", "lasso", "network")}
    pairs["boosting"] = (Boosting(), HistGradientBoostingClassifier(**HISTOGRAMS))
    rows = []
    for size in (2_000, 20_000):
        x, y = draw("curved", True, size)
        for name, (learner, peer) in pairs.items():
            ours = timed(partial(learner.classify, jax.random.key(0), x, y, np.ones(size)), 1)
            theirs = timed(partial(peer.fit, x, y), int(size == 2_000))
            rows.append(
                {"learner": name, "rows": size, **_compared(ours.first, ours.warm, theirs.warm)}
            )
    report("Seconds for one classifier, 6 columns", rows)


def design1_fits(regressor: Any, classifier: Any, key: jax.Array) -> None:
    """The 6 regressions and 2 calibrated classifiers, each fitted once and predicting every row."""
    old, new = jax.tree.map(np.asarray, design1_model.draw_samples(key))
    x, y = np.vstack([old.causes, new.causes]), np.append(old.outcome, new.outcome)
    sample = np.repeat([0, 1], design1_model.ROWS)

    def regress(columns: int, target: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return clone(regressor).fit(x[rows, :columns], target[rows]).predict(x[:, :columns])

    for t in (0, 1):
        regress(1, y, sample == t)
        regress(1, regress(2, y, sample == t), sample != t)
    for columns in (1, 2):
        CalibratedClassifierCV(classifier).fit(x[:, :columns], sample).predict_proba(x[:, :columns])


def design2_fits(key: jax.Array) -> None:
    """A lasso and a logistic lasso on each of the 10 prefixes of the chain."""
    old, new, _ = jax.tree.map(np.asarray, design2.draw_samples(key, 10))
    size = design2.TRAINING_ROWS
    training = np.vstack([old.causes[:size], new.causes[:size]])
    scored = np.vstack([old.causes[size:], new.causes[size:]])
    for k in range(1, 11):
        LassoCV().fit(training[:size, :k], old.outcome[:size]).predict(scored[:, :k])
        logistic_cv(1).fit(training[:, :k], np.repeat([0, 1], size)).predict_proba(scored[:, :k])


def study(
    title: str, experiment: Callable, replicates: int, peers: dict[str, tuple[Callable, int]]
) -> None:
    """Ours is the whole replicate, data and scores included; a peer's is its fits alone."""
    ours = timed(lambda: simulate(experiment, replicates, threads=1, progress=False), 1)
    rows = []
    for name, (peer, count) in peers.items():
        seconds = [timed(partial(peer, jax.random.key(n)), 0).first for n in range(count)]
        compared = _compared(ours.first - ours.warm, ours.warm / replicates, np.mean(seconds))
        rows.append({"peer": name, **compared})
    report(f"Seconds per replicate of {title}; first is the time to compile", rows)


def _compared(first: float, warm: float, theirs: float) -> dict[str, float]:
    return {"first": first, "warm": warm, "scikit-learn": theirs, "ratio": theirs / warm}


def panel_e() -> None:
    peer = partial(design1_fits, MLPRegressor(**NETWORK), MLPClassifier(**NETWORK))
    study("panel e", partial(flexible_panels.replicate, panel="e"), 4, {"MLP": (peer, 3)})


def panel_f() -> None:
    exact = GradientBoostingRegressor(), GradientBoostingClassifier()
    binned = (
        HistGradientBoostingRegressor(**HISTOGRAMS),
        HistGradientBoostingClassifier(**HISTOGRAMS),
    )
    peers = {
        "GradientBoosting": (partial(design1_fits, *exact), 3),
        "HistGradientBoosting": (partial(design1_fits, *binned), 3),
    }
    study("panel f", partial(flexible_panels.replicate, panel="f"), 8, peers)


def lasso() -> None:
    peers = {"LassoCV, LogisticRegressionCV": (design2_fits, 3)}
    study("Design 2 with 10 causes", partial(design2.replicate, causes=10), 16, peers)


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore", ConvergenceWarning)
    parts = {"accuracy": accuracy, "fits": fits, "e": panel_e, "f": panel_f, "lasso": lasso}
    with jax.enable_x64(True), threadpool_limits(1):
        for part in sys.argv[1:] or parts:
            parts[part]()
