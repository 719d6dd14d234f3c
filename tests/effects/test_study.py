import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcause as jc

# What release 0.1.0 stored for reproduce("effects", checkpoint=...): each folder's manifest, and
# each output's first replicate in every scenario.
FIRST_CHECKPOINTS = Path(__file__).with_name("first_checkpoints.json")


def write_checkpoint(folder, manifest, outputs):
    folder.mkdir()
    arrays = {name: np.array(values) for name, values in outputs.items()}
    listed = [{"name": k, "shape": v.shape[1:], "dtype": v.dtype.name} for k, v in arrays.items()]
    (folder / "manifest.json").write_text(json.dumps(manifest | {"outputs": listed}))
    for scenario in range(len(manifest["scenarios"])):
        batch = {f"output_{k}": array[[scenario]] for k, array in enumerate(arrays.values())}
        np.savez(folder / f"{scenario}_0000000000-0000000001.npz", **batch)


def test_the_first_releases_checkpoints_resume(tmp_path):
    stored = {}
    for name, content in json.loads(FIRST_CHECKPOINTS.read_text()).items():
        write_checkpoint(tmp_path / name, **content)
        stored[name] = jc.read_checkpoint(tmp_path / name)
    assert [len(each) for each in stored.values()] == [2, 1]
    jc.reproduce("effects", replicates=8, batch_size=8, checkpoint=tmp_path)
    for name, before in stored.items():
        after = jc.read_checkpoint(tmp_path / name)
        assert len(after) == 8 * len(before)
        pd.testing.assert_frame_equal(after.loc[before.index], before, check_exact=True)


def test_the_study_finds_honest_intervals_and_calibrated_chances():
    study = jc.reproduce("effects")
    table = study.to_frame().loc[300]
    honest = table.drop(["average, for the population", "cumulative, unclustered"])
    assert (table["failures"] == 0).all()
    assert ((honest["coverage"] - 0.95).abs() < 3 * honest["coverage_mc_error"]).all()
    assert (honest["bias"].abs() < 3 * honest["bias_mc_error"]).all()
    assert table.loc["cumulative, unclustered", "coverage"] < 0.85
    chances = study.more_tables["calibration"].loc["matching"]
    binomial_error = (chances["p_best"] * (1 - chances["p_best"]) / chances["arms"]) ** 0.5
    assert ((chances["was_best"] - chances["p_best"]).abs() < 3 * binomial_error).all()
    few = study.more_tables["few clusters"]
    limit = 0.05 + 3.5 * (0.05 * 0.95 / 1000) ** 0.5  # For the largest of some dozens of rates.
    assert few.xs(0, level="spread").drop(columns="average, HC1").max(axis=None) < limit
    assert few[["average, CR3", "average, with no warning"]].max(axis=None) < limit
    assert few["average, HC1"].max() > 0.2 and few["average"].min() > 0.025
    covered = study.more_tables["ratios and populations"]
    is_honest = (covered["coverage"] - 0.95).abs() < 3 * covered["coverage_mc_error"]
    assert list(covered.index[~is_honest]) == ["population, with covariates as fixed"]
    alarms = study.more_tables["100 looks"]
    assert alarms["sequential"].between(0.005, 0.05).all() and (alarms["ordinary"] > 0.3).all()
    assert study.plot().figure.axes
