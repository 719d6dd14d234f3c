"""`attribute_change` beside DoWhy's `distribution_change_robust`, and Design 1."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxcause as jc
from bench import floors
from bench.comparison import Call, Peer, Work
from bench.harness import shared_file

FOLDS = 5
REPLICATES = 1000


def chain(causes: int, rows: int) -> list[pd.DataFrame]:
    """Each column is half the one before plus noise, and every mechanism shifts a little."""
    samples = []
    for is_new in (0, 1):
        values = np.random.default_rng(is_new).normal(0.1 * is_new, 1, (rows, causes + 1))
        for column in range(1, causes + 1):
            values[:, column] += 0.5 * values[:, column - 1]
        samples.append(pd.DataFrame(values, columns=[*(f"x{k:02}" for k in range(causes)), "y"]))
    return samples


def ours(samples: list[pd.DataFrame], learner: str = "linear") -> pd.DataFrame:
    causes = list(samples[0])[:-1]
    return jc.attribute_change(
        *samples, outcome="y", causes=causes, regressor=learner, classifier=learner
    ).to_frame()


def dowhy(samples: list[pd.DataFrame], is_tuned: bool) -> Call:
    """Exact Shapley values on 5 folds. Tuned, it has the quickest settings that we found."""
    import networkx
    from dowhy import gcm
    from dowhy.gcm.shapley import ShapleyApproximationMethods, ShapleyConfig

    gcm.config.disable_progress_bars()
    warnings.filterwarnings("ignore", module="sklearn|dowhy")
    names = list(samples[0])
    # With few and small fits, handing them to other processes costs more than it saves.
    jobs = 1 if is_tuned and len(names) <= 3 and len(samples[0]) < 10_000 else -1

    def call(columns: list[str]) -> dict[str, float]:
        return gcm.distribution_change_robust(
            gcm.ProbabilisticCausalModel(networkx.path_graph(columns, networkx.DiGraph)),
            *(samples if columns is names else (sample[columns] for sample in samples)),
            "y",
            xfit_folds=FOLDS,
            shapley_config=ShapleyConfig(ShapleyApproximationMethods.EXACT, n_jobs=jobs),
            classifier=partial(_classifier, is_tuned),
        )

    call(names[-3:])  # Starts its workers.
    return partial(call, names)


def _classifier(is_tuned: bool) -> Any:
    """This runs in DoWhy's workers, so it is where scikit-learn's checks can be set."""
    import sklearn
    from dowhy.gcm.ml.classification import create_logistic_regression_classifier

    sklearn.set_config(assume_finite=is_tuned, skip_parameter_validation=is_tuned)
    return create_logistic_regression_classifier(solver="newton-cholesky" if is_tuned else "lbfgs")


def same_shares(_: Any, mine: pd.DataFrame, theirs: dict[str, float]) -> None:
    """The folds differ, which moves even a share near zero by about its own tiny error."""
    gaps = (mine["estimate"] - pd.Series(theirs)).abs()
    assert gaps.max(skipna=False) < mine["std_error"].mean(), gaps


def same_errors(_: Any, mine: pd.DataFrame, theirs: pd.DataFrame) -> None:
    both = mine.merge(theirs, on=["panel", "method", "quantity"])
    z = (both["mae_x"] - both["mae_y"]) / np.hypot(both["mc_error_x"], both["mc_error_y"])
    assert len(z) == len(mine) and z.abs().max() < 3.3, z


def floor(samples: list[pd.DataFrame]) -> floors.Floor:
    """One exponential for each classifier and each row that it is fitted on."""
    rows, columns = samples[0].shape
    return floors.exponentials(2 * rows * (FOLDS - 1) * (columns - 1), np.float64)


def linear(causes: int, rows: int, **options: Any) -> Work:
    name = f"Attribution, {causes} causes, {rows:,} rows"
    return Work(name, rows, partial(chain, causes), ours, floor, **options)


def beside_dowhy(target: float | None) -> list[Peer]:
    return [
        Peer("DoWhy, tuned", partial(dowhy, is_tuned=True), same_shares, target),
        Peer("DoWhy, defaults", partial(dowhy, is_tuned=False), same_shares),
    ]


def design1() -> Work:
    """The authors' seconds are stored, from their program on one core of a like machine."""
    peers = []
    if path := shared_file(
        "reference/design1_mae.csv", "github.com/victor5as/mr_causal_attribution"
    ):
        theirs = pd.read_csv(path).query("panel == 'a'")
        seconds = REPLICATES * theirs["seconds_per_replicate"].iloc[0]
        peers = [Peer("the authors', stored", lambda _: theirs.copy, same_errors, 100, seconds)]
    return Work(
        f"Design 1, panel a, {REPLICATES:,} replicates",
        REPLICATES,
        int,
        lambda count: jc.reproduce("attribution-1", panel="a", replicates=count).to_frame(),
        lambda count: floors.random_numbers(count * 2000 * 3),
        peers,
    )


def works() -> list[Work]:
    auto = partial(ours, learner="auto")
    name = 'Attribution, 5 causes, 2,000 rows, `"auto"`'
    return [
        Work(name, 2000, partial(chain, 5), auto, floor, beside_dowhy(None)),
        linear(2, 1000, peers=beside_dowhy(30)),
        linear(5, 2000, peers=beside_dowhy(200)),
        linear(8, 2000, peers=beside_dowhy(2000)),
        linear(30, 2000, limit=1),
        linear(2, 100_000, peers=beside_dowhy(None)[:1]),
        design1(),
    ]
