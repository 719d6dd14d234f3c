import numpy as np
import pandas as pd

import jaxcause as jc


def test_errors_match_the_authors_program(shared_file):
    theirs = pd.read_csv(shared_file("reference/design1_mae.csv"))
    ours = jc.reproduce("attribution-1", panel="abc", replicates=1000).to_frame()
    both = ours.merge(theirs, on=["panel", "method", "quantity"], suffixes=("", "_theirs"))
    assert len(both) == 3 * 3 * 9
    np.testing.assert_allclose(both["truth"], both["truth_theirs"], atol=1e-5)
    z = (both["mae"] - both["mae_theirs"]) / np.hypot(both["mc_error"], both["mc_error_theirs"])
    assert z.abs().max() < 3.3  # The 5% point of the largest of some 50 different comparisons.


def test_the_robust_method_survives_wrong_regressions():
    study = jc.reproduce("attribution-1", panel="c", replicates=1000)
    mae = study.to_frame().set_index(["method", "quantity"])["mae"]
    assert mae["robust", "theta_001"] < 0.6 * mae["regression", "theta_001"]


def test_the_default_covers_and_is_about_as_good_as_the_right_model():
    study = jc.reproduce("attribution-1", panel="ag", replicates=300)
    table = study.to_frame().set_index(["method", "quantity"])
    default = table.loc["default"]
    assert (abs(default["coverage"] - 0.95) < 3 * (0.95 * 0.05 / 300) ** 0.5).all()
    assert default["mae"].mean() < 1.25 * table.loc["robust"].loc[default.index, "mae"].mean()
    assert "cover" in str(study) and len(study.plot().figure.legends[0].texts) == 4
