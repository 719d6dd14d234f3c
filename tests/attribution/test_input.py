"""Awkward and bad input, the warnings, and what is printed and drawn."""

import io
import json

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose

import jaxcause as jc
from tests.attribution.data import CHAIN, LINEAR, chain
from tests.checks import assert_has_the_common_outline

OLD, NEW = chain()
BOTH = pd.concat([OLD.assign(year=2020), NEW.assign(year=2021)], ignore_index=True)


def with_cell(column, value, table=BOTH):
    table = table.astype({column: object}) if isinstance(value, str) else table.copy()
    table.loc[5, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (BOTH, {"outcome": "Y"}, "no column 'Y'.*Did you mean 'y'"),
        (BOTH[:2000], {}, "A sample is empty"),
        (BOTH[:0], {}, "A sample is empty"),
        (with_cell("year", 2022), {}, "3 labels.*2022"),
        (with_cell("x", np.inf), {}, "'x' must be finite, but row 5"),
        (with_cell("y", "n/a"), {}, "'y' must hold numbers, but row 5 has 'n/a'"),
        (with_cell("w", -1, BOTH.assign(w=1)), {"weights": "w"}, "'w' must not be negative"),
        (BOTH.assign(w=BOTH.year - 2020), {"weights": "w"}, "'year = 2020' has 0 usable rows"),
        (with_cell("x", np.nan), {"missing": "raise"}, "missing from 1 of 4,000 rows"),
        (with_cell("x", "oops", BOTH.round(1)), {}, "'x' looks numeric, but row 5 has 'oops'"),
        (BOTH.assign(x=[f"id{i}" for i in BOTH.index]), {}, "identifier"),
        (BOTH, {"causes": ["x", "y"]}, "is the outcome"),
        (BOTH, {"causes": ["x", "x"]}, "twice"),
        (BOTH, {"causes": []}, "Name the causes"),
        (BOTH, {"causes": ["x", "year"]}, "marks the samples"),
        (BOTH, {"graph": {"x": ["m"], "m": ["x"], "y": ["m"]}}, "cycle"),
        (BOTH, {"graph": {"x": ["m"], "m": ["y"]}}, "No cause leads to 'y'"),
        (BOTH, {"graph": {"y": ["x"]}}, "lacks 'm'"),
        (BOTH[:2003], {"clip": 1e-5}, "too few rows for 5 folds"),
        (BOTH[:2003], {"folds": 1, "clip": 0.01}, "would clip nearly every row"),
        (BOTH.assign(c=BOTH.year), {"cluster": "c"}, "only 1 cluster"),
        (BOTH, {"split": (0.5, 0.2, 0.2)}, "add up to 1"),
        (BOTH, {"folds": 1, "calibration": "platt"}, "did not see"),
        (BOTH, {"regressor": "boost"}, "Did you mean 'boosting'"),
        (BOTH, {"level": 95}, "level must be"),
        (BOTH, {"compare": (2020, 2019)}, "no label 2019"),
        (BOTH, {"sample": None}, "either two tables"),
        (BOTH, {"causes": [f"c{i}" for i in range(101)]}, "the limit is 100"),
        (
            BOTH.assign(
                x=(BOTH.index % 90).map("a{}".format), m=(BOTH.index % 89).map("b{}".format)
            ),
            {"classifier": "quadratic"},
            "too many to fit",
        ),
    ],
)
def test_bad_input_names_its_cause(table, settings, message):
    with pytest.raises(jc.InputError, match=message):
        jc.attribute_change(table, **{"sample": "year", **CHAIN, **LINEAR, **settings})


def test_an_empty_table_and_mismatched_types_are_refused():
    with pytest.raises(jc.InputError, match="no rows in the new sample"):
        jc.attribute_change(OLD, NEW[:0], **CHAIN)
    with pytest.raises(jc.InputError, match="numbers in both"):
        jc.attribute_change(OLD, NEW.assign(x="a"), **CHAIN)


def test_every_way_of_giving_the_samples_agrees_and_changes_nothing():
    expected, before = jc.attribute_change(OLD, NEW, **CHAIN, **LINEAR).to_frame(), BOTH.copy()
    three_years = pd.concat([BOTH, OLD.assign(year=2019)])
    for table in (
        BOTH,
        polars.from_pandas(BOTH),
        pyarrow.table(BOTH),
        BOTH.convert_dtypes(),
        three_years,
    ):
        found = jc.attribute_change(table, sample="year", compare=(2020, 2021), **CHAIN, **LINEAR)
        assert_allclose(found.to_frame(), expected, atol=1e-10)
    assert BOTH.equals(before)


def test_booleans_and_differently_typed_samples():
    old, new = (s.assign(x=s.x > 0.5) for s in (OLD, NEW))
    expected = jc.attribute_change(old, new, folds=1, **CHAIN, **LINEAR).to_frame()
    as_words = [s.assign(x=s.x.map({True: "a", False: "b"})) for s in (old, new)]
    for pair in [
        (old, new.astype({"x": int})),
        (as_words[0].astype({"x": "category"}), as_words[1]),
    ]:
        assert_allclose(
            jc.attribute_change(*pair, folds=1, **CHAIN, **LINEAR).to_frame(), expected, atol=1e-8
        )


def test_missing_rows_are_counted_and_dropped():
    with pytest.warns(jc.MissingValuesWarning, match="Dropped 1 of 4,000 rows") as caught:
        change = jc.attribute_change(with_cell("m", np.nan), sample="year", **CHAIN, **LINEAR)
    assert caught[0].filename == __file__ and str(caught[0].message) in change.notes
    assert change.to_frame().equals(
        jc.attribute_change(BOTH.drop(5), sample="year", **CHAIN, **LINEAR).to_frame()
    )


@pytest.mark.parametrize("old, new, is_plain", [("before", "after", True), ("east", "west", False)])
def test_the_summary_says_which_label_is_old(old, new, is_plain):
    table = BOTH.assign(year=BOTH.year.map({2020: old, 2021: new}))[::-1]
    change = jc.attribute_change(table, sample="year", **CHAIN, **LINEAR)
    summary = " ".join(str(change).split())
    assert change.total.estimate > 0 and f"{old!r} was taken as the old sample" in summary
    assert ("compare=" in summary) != is_plain


@pytest.mark.parametrize("classifier", ["auto", "linear"])
@pytest.mark.parametrize("start", [0.9, 1.5])
def test_poor_overlap_and_separation_are_never_silent(classifier, start):
    rng = np.random.default_rng(0)
    old, new = (
        s.assign(x=rng.uniform(*ends, 2000)) for s, ends in ((OLD, (0, 1)), (NEW, (start, 2)))
    )
    settings = {**CHAIN, "classifier": classifier, "regressor": "linear"}
    with pytest.warns(
        jc.OverlapWarning, match="'x'.*rows had a weight clipped.*effective sample size"
    ):
        change = jc.attribute_change(old, new, **settings)
        harder = jc.attribute_change(old, new, clip=0.05, **settings)
    assert np.isfinite(change.to_frame()["estimate"]).all() and change.total.std_error > 0
    assert change.to_frame().iloc[:, 1:].isna().all(axis=None)
    assert 0 < change.overlap.loc["x", "clipped_rows"] <= harder.overlap.loc["x", "clipped_rows"]
    assert change.overlap.loc["x", "effective_rows_old"] < 400
    assert harder.overlap["largest_weight"].max() <= 19 + 1e-9


def test_a_category_of_one_period_is_named():
    old = OLD.assign(x=np.where(OLD.x > 0, "web", "shop"))
    new = NEW.assign(x=np.where(NEW.index < 100, "app", np.where(NEW.x > 1, "web", "shop")))
    with pytest.warns(jc.OverlapWarning, match=r"x = app \(100 rows, all new\)"):
        jc.attribute_change(old, new, **CHAIN, **LINEAR)


def test_effective_size_matches_the_normal_formula():
    change = jc.attribute_change(*chain(0.5, 0), **CHAIN, **LINEAR)
    assert_allclose(change.overlap.loc["x"].iloc[1:3], 2000 * np.exp(-0.25), rtol=0.06)


def test_labels_stay_text_in_html_and_plots():
    odd = {"x": "<b>$a_{$", "m": "_m"}
    old, new = (s.rename(columns=odd) for s in (OLD, NEW))
    change = jc.attribute_change(old, new, outcome="y", causes=list(odd.values()), **LINEAR)
    assert "<b>" not in change._repr_html_() and "&lt;b&gt;" in change._repr_html_()
    ax, panels = change.plot(), change.plot_causes()
    for figure in (ax.figure, panels[0].figure):
        figure.savefig(io.BytesIO())
    assert_allclose(
        [bar.get_width() for bar in ax.patches],
        [*change.to_frame()["estimate"], change.total.estimate],
    )
    assert panels[0].patches[0].get_data().values.sum() == pytest.approx(100)


def test_command_prints_the_same_table(command, tmp_path):
    expected = jc.attribute_change(OLD, NEW, **CHAIN, **LINEAR).to_frame()
    for name, table in {"both": BOTH, "old": OLD, "new": NEW}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    flags = ["--outcome", "y", "--regressor", "linear", "--classifier", "linear"]
    status, out, err = command(
        "attribute", tmp_path / "both.csv", "--sample", "year", "--causes", "x,m", *flags,
        "--format", "csv", "--plot", tmp_path / "plot.svg",
    )  # fmt: skip
    assert (status, err) == (0, "") and (tmp_path / "plot.svg").stat().st_size
    assert_allclose(pd.read_csv(io.StringIO(out), index_col="cause"), expected, atol=1e-9)
    files = tmp_path / "old.csv", tmp_path / "new.csv"
    _, out, _ = command("attribute", *files, "--graph", "x->m->y,x->y", *flags, "--format", "json")
    assert_allclose([row["estimate"] for row in json.loads(out)], expected["estimate"], atol=1e-9)
    status, out, err = command("attribute", *files, "--causes", "x,mm", *flags)
    assert (status, out) == (2, "") and "Did you mean 'm'" in err


def test_compare_takes_labels_as_the_file_spells_them(command, tmp_path):
    table = BOTH.assign(year=BOTH.year.map({2020: "yes", 2021: "no"}))
    table.to_csv(tmp_path / "both.csv", index=False)
    _, out, _ = command(
        "attribute", tmp_path / "both.csv", "--sample", "year", "--compare", "yes,no",
        "--outcome", "y", "--causes", "x,m", "--regressor", "linear", "--classifier", "linear",
        "--format", "csv",
    )  # fmt: skip
    total = pd.read_csv(io.StringIO(out))["estimate"].sum()
    assert total == pytest.approx(NEW.y.mean() - OLD.y.mean())


def test_wage_gap_command(command, shared_file):
    status, out, err = command(
        "attribute", shared_file("data/cps2015.csv"), "--sample", "female", "--outcome", "wage",
        "--causes", "education,occupation", "--weights", "weight", "--format", "csv",
    )  # fmt: skip
    assert status == 0 and "8 cells" in err
    assert pd.read_csv(io.StringIO(out))["estimate"].sum() == pytest.approx(-7.643, abs=5e-4)


def test_the_result_has_the_common_outline():
    assert_has_the_common_outline(
        jc.attribute_change(OLD, NEW, **CHAIN, **LINEAR), len(OLD) + len(NEW)
    )


def test_a_classifier_that_stops_early_is_reported():
    hasty = jc.Network(hidden=(4,), max_epochs=1)
    with pytest.warns(jc.JaxcauseWarning) as caught:
        change = jc.attribute_change(OLD, NEW, **CHAIN, regressor="linear", classifier=hasty)
    assert jc.ConvergenceWarning in [each.category for each in caught] and not change.converged
