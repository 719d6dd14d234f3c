"""The default `infer_direction` on the cause-effect benchmark of Mooij et al. (2016).

python -m bench.direction_pairs
"""

import warnings
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import jaxcause as jc
from bench.harness import report, shared_file
from jaxcause.core.direction import fit_curves, judging
from jaxcause.core.direction.evidence import DECIDED_ABOVE
from jaxcause.core.padding import pad_rows

MOST_ROWS = 500
BANDS = (0, 0.6, 0.7, 0.8, 0.9, 0.97, 1)
# Real pairs from one source, by their numbers in the benchmark. Any other is a family by itself.
FAMILIES = [(1, 2, 3, 4, 20, 21), *(range(*ends) for ends in ((5, 12), (13, 17), (33, 38)))]
FAMILIES += [range(*ends) for ends in ((43, 47), (56, 65), (78, 81), (94, 97))]


def pairs(name: str) -> Iterator[tuple[int, float, pd.DataFrame]]:
    """Cut to 500 rows, and with the columns in random order."""
    path = shared_file(f"data/pairs/{name}.csv", "github.com/AlexImmer/loci")
    random = np.random.default_rng(0)
    for number, rows in pd.read_csv(path).groupby("pair") if path else ():
        columns = list(random.permutation(["cause", "effect"]))
        yield number, rows["weight"].iloc[0], rows[columns].head(MOST_ROWS)


def judged(number: int, weight: float, data: pd.DataFrame) -> dict:
    with warnings.catch_warnings(action="ignore", category=jc.JaxcauseWarning):
        found = jc.infer_direction(data, *data)
    with jax.enable_x64(True):
        ordered, weights = data[["cause", "effect"]].to_numpy(float), np.ones(len(data))
        curves = fit_curves(jax.random.key(0), pad_rows(ordered, 512), pad_rows(weights, 512))
        fit, independence = np.asarray(judging.signs(curves, weights.sum()))
    return {
        "family": next((min(family) for family in FAMILIES if number in family), number),
        "weight": weight,
        "right": found.cause == "cause",
        "probability": found.probability,
        "decided": found.decided,
        "linear": found.shape == "linear",
        "may decide": not any("Neither" in note for note in found.notes),
        "fit": fit,
        "independence": independence,
    }


def mean(rows: pd.DataFrame, column: str) -> float:
    return np.average(rows[column], weights=rows["weight"]) if len(rows) else np.nan


def scores(rows: pd.DataFrame) -> dict[str, float]:
    shares = {name: mean(rows, name) for name in ("right", "decided", "linear")}
    return {"pairs": len(rows), **shares, "right if decided": mean(rows[rows["decided"]], "right")}


def fitted_weights(rows: pd.DataFrame) -> np.ndarray:
    """A logistic regression through zero, in which the real pairs weigh as much as the rest."""
    signs = rows[["fit", "independence"]].to_numpy()
    model = LogisticRegression(fit_intercept=False, C=1)
    both = np.vstack([signs, -signs]), np.repeat([1, 0], len(rows))
    return model.fit(*both, np.tile(rows["weight"], 2)).coef_[0]


def with_families_left_out(real: pd.DataFrame, simulated: pd.DataFrame) -> pd.DataFrame:
    real = real.assign(weight=real["weight"] * len(simulated) / real["weight"].sum())
    print("\nWeights from all pairs:", fitted_weights(pd.concat([simulated, real])).round(2))
    for family, rows in real[~real["linear"]].groupby("family"):
        others = pd.concat([simulated, real[real["family"] != family]])
        log_odds = rows[["fit", "independence"]] @ fitted_weights(others)
        real.loc[rows.index, "right"] = log_odds > 0
        real.loc[rows.index, "decided"] = (expit(log_odds.abs()) > DECIDED_ABOVE) & rows[
            "may decide"
        ]
    return real


def main() -> None:
    names = "real", "sim", "sim_c"
    found = {name: pd.DataFrame([judged(*pair) for pair in pairs(name)]) for name in names}
    if found["real"].empty:
        return
    left_out = with_families_left_out(found["real"], pd.concat([found["sim"], found["sim_c"]]))
    sets = {**found, "real, weights fitted without the family": left_out}
    report("Directions", [{"set": name, **scores(rows)} for name, rows in sets.items()])
    calibration = [
        {"set": name, "band": band, "pairs": len(rows)}
        | {column: mean(rows, column) for column in ("probability", "right")}
        for name, table in found.items()
        for band, rows in table.groupby(pd.cut(table["probability"].clip(upper=1), BANDS))
    ]
    report("Calibration", calibration)


if __name__ == "__main__":
    main()
