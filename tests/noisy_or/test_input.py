import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxcause as jc
from jaxcause.errors import Notes
from jaxcause.noisy_or.cells import read_cells
from tests.checks import assert_has_the_common_outline
from tests.noisy_or.rows import CAUSES, exact_table, survey


def fit(data, causes=CAUSES, **options):
    return jc.fit_noisy_or(data, "bought", causes, **options)


@pytest.mark.parametrize(("value", "reason"), [(0, "never present"), (1, "always present")])
@pytest.mark.parametrize("method", ["likelihood", "ols"])
def test_a_constant_cause_is_not_estimable(value, reason, method):
    data = survey().assign(radio=value)
    with pytest.warns(jc.IdentificationWarning, match=f"'radio' \\({reason}"):
        found = fit(data, [*CAUSES, "radio"], method=method)
    plain = fit(data, method=method)
    assert found.to_frame().loc["radio"].isna().all()
    np.testing.assert_allclose(found.to_frame().iloc[:3], plain.to_frame(), atol=1e-7)
    np.testing.assert_allclose(found.predict(data), plain.predict(data))
    with pytest.raises(jc.InputError, match="strength of 'radio'"):
        found.predict(data.assign(radio=1 - value))


def test_a_cause_seen_only_beside_a_sure_one_is_not_estimable():
    data = survey(tv=1.0, web=0.5, radio=0.2)
    data["radio"] *= data["tv"]
    data["bought"] = survey(tv=1.0, web=0.5, radio=0.0)["bought"]
    with pytest.warns(jc.IdentificationWarning, match="'radio' .present only beside"):
        found = fit(data, [*CAUSES, "radio"])
    np.testing.assert_allclose(found.predict(data), fit(data).predict(data))


@pytest.mark.filterwarnings("ignore:The model fits badly")
@pytest.mark.parametrize("method", ["likelihood", "ols", "constrained"])
def test_a_cause_that_lowers_the_rate_is_named(method):
    data = survey(tv=0.5, web=0.3)
    with pytest.warns(jc.AssumptionWarning, match="rarer with 'web'"):
        fit(data.assign(web=1 - data["web"]), method=method)


def test_causes_that_need_each_other_fit_badly():
    with pytest.warns(jc.AssumptionWarning, match="fits badly"):
        found = fit(exact_table(1000).assign(bought=[100, 120, 120, 900]), trials="n")
    assert found.lack_of_fit.df == 1 and found.lack_of_fit.p_value < 1e-10


def test_an_event_that_never_happened_still_has_upper_limits():
    with pytest.warns(jc.JaxcauseWarning, match="never happened"):
        table = fit(survey().assign(bought=0)).to_frame()
    assert not table["estimate"].any()
    assert table.loc["background", "ci_high"] == pytest.approx(1 - np.exp(-3.841459 / 2 / 5000))


def test_rates_without_counts_or_spare_cells_have_no_intervals():
    with pytest.warns(jc.IdentificationWarning, match="no intervals"):
        table = fit(exact_table(1).head(3)).to_frame()
    np.testing.assert_allclose(table["estimate"], [0.1, 0.8, 0.5])
    assert table["ci_low"].isna().all()
    np.testing.assert_allclose(fit(exact_table(1)).to_frame()["ci_low"], [0.1, 0.8, 0.5], atol=1e-4)


def test_a_measurement_is_not_silently_a_rate():
    with pytest.warns(jc.AssumptionWarning, match="not binary"):
        fit(survey().assign(bought=np.linspace(0.2, 0.4, 5000)))


def test_missing_values_and_other_libraries():
    data = survey().astype(float)
    data.loc[:9, "tv"] = np.nan
    with pytest.warns(jc.MissingValuesWarning, match="10 of 5,000"):
        found = fit(data)
    assert found.to_frame().equals(fit(pl.from_pandas(data.dropna())).to_frame())


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"bought": 2}, {}, "'bought' must be 0, 1 or a rate"),
        ({"bought": [0.5] + [0] * 4999}, {}, "row 0 has 0.5"),
        ({"bought": "yes"}, {}, "must hold numbers"),
        ({"bought": 1}, {}, "happened every time"),
        ({"bought": 3, "n": 2}, {"trials": "n"}, "must count events"),
        ({"n": -1}, {"weights": "n"}, "must not be negative"),
        ({"tv": 3}, {}, "'tv' must be 0 or 1"),
        ({"web": lambda data: data["tv"]}, {}, "'tv', 'web' cannot be told apart"),
        ({"web": lambda data: data.index.astype(str)}, {}, "limit is 100"),
        ({"background": 1}, {"causes": ["background"]}, "Rename the cause"),
        ({}, {"causes": ["tv", "bought"]}, "both the outcome and a cause"),
        ({}, {"causes": []}, "from 1 to 500"),
        ({}, {"causes": ["wbe"]}, "Did you mean 'web'"),
        ({}, {"penalty": 1.0}, "belongs to"),
        ({}, {"fill_empty": True}, "needs no full table"),
        ({"web": lambda data: data["web"] * data["tv"]}, {"method": "factorial"}, "3 cells of 4"),
    ],
)
def test_bad_input_is_explained(columns, options, message):
    with pytest.raises(jc.InputError, match=message):
        fit(survey().assign(**columns), **options)


def test_a_rate_of_one_needs_its_trials_for_least_squares():
    with pytest.raises(jc.InputError, match="Name the column of trials"):
        fit(exact_table().assign(bought=[0.1, 0.8, 0.5, 1]), method="ols")


def test_labels_stay_text_in_summaries_and_plots():
    found = fit(survey().rename(columns={"tv": "<b>", "web": "$a_{$"}), ["<b>", "$a_{$"])
    assert "5,000 rows" in repr(found) and "&lt;b&gt;" in found._repr_html_()
    ax = found.plot()
    ax.figure.canvas.draw()
    drawn = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(drawn, found.to_frame()[["ci_low", "ci_high"]])


def test_command(command, tmp_path):
    path, plot = tmp_path / "survey.csv", tmp_path / "strengths.png"
    survey().replace({0: "no", 1: "yes"}).to_csv(path, index=False)
    words = ("noisy-or", path, "--outcome", "bought", "--causes", "tv,web")
    status, out, _ = command(*words, "--format", "csv", "--plot", plot)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out), index_col=0), fit(survey()).to_frame())
    assert status == 0 and plot.stat().st_size > 0
    status, out, _ = command(*words, "--method", "ols", "--fill-empty", "--show", "shares")
    assert status == 0 and "removable" in out
    status, out, err = command(*words, "--trials", "n")
    assert (status, out) == (2, "") and "'n'" in err


def test_the_result_has_the_common_outline():
    assert_has_the_common_outline(fit(survey()), 5000)


@pytest.mark.parametrize("dtype", [bool, "uint8", "int64", "float32", "Int64", object])
@pytest.mark.parametrize("causes", [3, 8, 9, 16, 17, 70])
def test_cells_are_the_groups_that_pandas_finds(causes, dtype):
    flags = pd.DataFrame(np.random.default_rng(0).random((600, causes + 1)) < 2 / (causes + 1))
    names = list(range(causes))
    cells = read_cells(flags.astype(dtype), causes, names, None, None, Notes())
    found = {
        tuple(present[:causes]): (events, trials)
        for present, events, trials in zip(*cells.arrays, strict=True)
        if trials
    }
    assert found == {key: (rows.sum(), len(rows)) for key, rows in flags.groupby(names)[causes]}
