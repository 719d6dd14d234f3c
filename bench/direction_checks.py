"""Log evidences against dense quadrature, and how often an arrow is drawn where there is none.

python -m bench.direction_checks
"""

import numpy as np
import pandas as pd

import jaxcause as jc
from bench.harness import report, shared_file

PAIRS = 20


def false_arrows() -> None:
    rng = np.random.default_rng(2024)

    def draw(law: str) -> np.ndarray:
        if law == "normal":
            return rng.normal(size=(100, 2)).cumsum(axis=1)
        return getattr(rng, law)(size=(200, 1)) + getattr(rng, law)(size=(200, 2))

    rows = []
    for law in ("normal", "uniform", "laplace", "exponential"):
        found = [jc.infer_direction(pd.DataFrame(draw(law)), 0, 1) for _ in range(PAIRS)]
        data = "normal errors, x -> y" if law == "normal" else f"{law} common cause"
        rows.append({"data": data, "pairs": PAIRS, "decided": sum(one.decided for one in found)})
    report("Pairs with no direction to find", rows)


def against_quadrature() -> None:
    sample = shared_file("reference/lingam_sample.csv", "see docs/development.md")
    if sample is None:
        return
    data, expected = pd.read_csv(sample), pd.read_csv(sample.with_name("lingam_evidence.csv"))
    rows = []
    for (size, individual), part in expected.groupby(["rows", "individual"]):
        options = {"noise": "laplace", "individual": individual}
        runs = [jc.infer_direction(data.head(size), *data, **options, seed=s) for s in range(10)]
        keys = ["cause", "c1", "c2", "rho"]
        both = pd.concat(part.merge(run.models(), on=keys) for run in runs)
        log_odds = [np.log(run.models().groupby("cause")["posterior"].sum()).diff() for run in runs]
        rows.append(
            {
                "rows": size,
                "individual": individual,
                "worst error": (both["log_evidence_x"] - both["log_evidence_y"]).abs().max(),
                "sd of log odds": np.std([odds.iloc[1] for odds in log_odds], ddof=1),
            }
        )
    report("Against dense quadrature, over 10 seeds", rows)


if __name__ == "__main__":
    against_quadrature()
    false_arrows()
