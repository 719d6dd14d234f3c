"""`attribute_change` beside DoWhy's `distribution_change_robust`, in one run.

DoWhy keeps its default learners (linear and logistic regression) and gets 5 folds and exact
Shapley values. Ours has linear learners, 5 folds and standard errors. Name the parts to run:
`python -m bench.attribution peer wide memory design1`.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

import jaxcause as jc
from bench.harness import in_new_process, peak_gigabytes, report, shared_file, timed

SIZES = ((2, 1000), (5, 2000), (8, 2000), (2, 100_000))


def chain(causes: int, rows: int) -> list[pd.DataFrame]:
    """Each column is half the one before plus noise, and every mechanism shifts a little."""
    samples = []
    for is_new in (0, 1):
        values = np.random.default_rng(is_new).normal(0.1 * is_new, 1, (rows, causes + 1))
        for column in range(1, causes + 1):
            values[:, column] += 0.5 * values[:, column - 1]
        samples.append(pd.DataFrame(values, columns=[*(f"x{k:02}" for k in range(causes)), "y"]))
    return samples


def ours(old: pd.DataFrame, new: pd.DataFrame, learner: str = "linear") -> pd.DataFrame:
    causes = list(old.columns[:-1])
    return jc.attribute_change(
        old, new, outcome="y", causes=causes, regressor=learner, classifier=learner
    ).to_frame()


def dowhy_call(old: pd.DataFrame, new: pd.DataFrame) -> Any:
    import networkx
    from dowhy import gcm
    from dowhy.gcm.shapley import ShapleyApproximationMethods, ShapleyConfig

    gcm.config.disable_progress_bars()
    warnings.filterwarnings("ignore", module="sklearn|dowhy")
    model = gcm.ProbabilisticCausalModel(networkx.path_graph(list(old), networkx.DiGraph))
    exact = ShapleyConfig(ShapleyApproximationMethods.EXACT)
    return lambda: gcm.distribution_change_robust(
        model, old, new, "y", xfit_folds=5, shapley_config=exact
    )


def peer() -> None:
    results = []
    for causes, rows in SIZES:
        old, new = chain(causes, rows)
        mine = timed(lambda old=old, new=new: ours(old, new), 15)
        # With 8 causes a call takes so long that DoWhy, warm by then, is timed once.
        theirs = timed(dowhy_call(old, new), 0 if causes == 8 else 1 if causes == 5 else 2)
        gap = (mine.result["estimate"] - pd.Series(theirs.result)).abs()
        # The folds differ, which moves even a share near zero by about its own tiny error.
        assert gap.max() < mine.result["std_error"].mean(), "The two disagree."
        results.append(
            {
                "causes": causes,
                "rows": rows,
                "first s": mine.first,
                "warm s": mine.warm,
                "DoWhy first s": theirs.first,
                "DoWhy warm s": theirs.warm,
                "ratio": theirs.warm / mine.warm,
                "largest gap": gap.max(),
                "mean error": mine.result["std_error"].mean(),
            }
        )
    report("Attribution beside DoWhy", results)


def alone(causes: int, rows: int, learner: str) -> dict[str, Any]:
    old, new = chain(causes, rows)
    first, warm, _ = timed(lambda: ours(old, new, learner), 1 if rows > 10**5 else 3)
    sizes = {"causes": causes, "rows": rows, "learners": learner}
    return {**sizes, "first s": first, "warm s": warm, "peak GB": peak_gigabytes()}


def wide() -> None:
    cases = [(30, 2000, "linear"), (2, 2000, "auto"), (5, 2000, "auto")]
    report("Attribution alone", [in_new_process(alone, *case) for case in cases])


def memory() -> None:
    cases = [(5, 100_000, "linear"), (5, 1_000_000, "linear")]
    report("Attribution on many rows", [in_new_process(alone, *case) for case in cases])


def design1(replicates: int = 1000) -> None:
    """The authors' seconds are stored, from their program on one core of the same processor."""
    path = shared_file("reference/design1_mae.csv", "github.com/victor5as/mr_causal_attribution")
    theirs = None if path is None else pd.read_csv(path).groupby("panel").first()
    results = []
    for panel in "ad":
        first, warm, _ = timed(
            lambda panel=panel: jc.reproduce("attribution-1", panel=panel, replicates=replicates), 1
        )
        row = {"panel": panel, "first s": first, "warm ms a replicate": 1e3 * warm / replicates}
        if theirs is not None:
            seconds = theirs.loc[panel, "seconds_per_replicate"] * replicates
            row |= {"ratio": seconds / warm, "ratio with compilation": seconds / first}
        results.append(row)
    report(f"Design 1, {replicates:,} replicates, against the authors' program", results)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peer, wide, memory, design1)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()
