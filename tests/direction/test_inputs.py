"""Refusals and warnings."""

import numpy as np
import pandas as pd
import pytest

import jaxcause as jc
from tests.direction.samples import laplace_chain

DATA = laplace_chain()


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (0.1, "'y' is constant"),
        (3 * DATA["x"] + 1, "'x' and 'y' lie on an exact line"),
        ((-3 * DATA["x"]).astype("float32"), "exact line"),
        (DATA["y"].mask(DATA.index == 4, np.inf), "'y' must be finite"),
        (DATA["y"].mask(DATA.index > 1), "2 complete rows"),
        (DATA["y"] * 1e200, "Change its units"),
        ("text", "'y' must hold numbers"),
    ],
)
@pytest.mark.parametrize("columns", ["xy", "yx"])
@pytest.mark.filterwarnings("ignore::jaxcause.MissingValuesWarning")
def test_bad_columns_are_refused_in_both_orders(y, message, columns):
    with pytest.raises(jc.InputError, match=message):
        jc.infer_direction(DATA.assign(y=y), *columns)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "laplas"}, "Did you mean 'laplace'"),
        ({"individual": []}, "individual is empty"),
        ({"cs": [-0.1]}, "cs must be"),
        ({"cs": "0,0.2"}, "cs must be"),
        ({"rhos": [1]}, "rhos must be"),
        ({"df": 2}, "df must be"),
        ({"noise": "gg", "betas_noise": [2]}, "at most 1"),
        ({"betas_noise": [0.5]}, "only used with noise='gg'"),
        ({"noise": "laplace", "common_cause": True}, "needs noise='flexible'"),
        ({"cause": "z"}, "cause must be one of 'x', 'y'"),
        ({"standardize": "no"}, "True or False"),
        ({"draws": 2}, "draws must be"),
        ({"cs": np.linspace(0, 1, 1000)}, "limit is 200,000"),
        ({"draws": 100_000}, "Lower draws or refine"),
        ({"estimator": "naive", "draws": 10**7}, "past the limit"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.infer_direction(DATA, "x", "y", **options)


def test_pairs_are_checked_before_any_is_fitted():
    with pytest.raises(jc.InputError, match="Both columns"):
        jc.infer_direction(DATA, "x", "x")
    with pytest.raises(jc.InputError, match="'z' is constant"):
        jc.infer_directions(DATA.assign(z=1.0), noise="not even looked at")
    with pytest.raises(jc.InputError, match="From 2 to 200"):
        jc.infer_directions(pd.DataFrame(np.eye(201)))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (DATA["y"].clip(-2, 2).round(), {}, "only 5 different values"),
        (DATA["y"].clip(0), {}, "equals 0 in"),
        (DATA["x"] ** 2 + laplace_chain(1)["x"] / 2, {}, "does not look linear"),
        (DATA["y"] + 10, {"standardize": False}, "standard deviations from zero"),
    ],
)
def test_doubtful_data_warn(y, options, message):
    with pytest.warns(jc.AssumptionWarning) as caught:
        found = jc.infer_direction(DATA.assign(y=y), "x", "y", noise="laplace", **options)
    assert found.notes == tuple(str(warning.message) for warning in caught)
    assert any(message in note for note in found.notes)
