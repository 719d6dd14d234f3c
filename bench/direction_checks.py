"""Log evidences against dense quadrature.

python -m bench.direction_checks
"""

import numpy as np
import pandas as pd

import jaxcause as jc
from bench.harness import report, shared_file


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
