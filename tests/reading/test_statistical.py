"""Stata, SPSS and SAS files."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxcause as jc
from jaxcause.cli.main import main
from jaxcause.tables.order import control_first

pyreadstat = pytest.importorskip("pyreadstat")


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def write(codes, labels):
        table = pd.DataFrame({"x": codes, "cause": np.arange(len(codes)) % 2})
        path = tmp_path / "survey"
        getattr(pyreadstat, f"write_{request.param}")(
            table, path, variable_value_labels={"x": labels}
        )
        return path

    return write


def test_value_labels_keep_the_order_of_their_codes(labelled):
    path = labelled([3, 1, np.nan, 2], {1: "poor", 2: "fair", 3: "good", 9: "unused"})
    column = jc.read_table(path)["x"]
    assert column.cat.categories.tolist() == ["poor", "fair", "good"]
    assert column.cat.codes.tolist() == [2, 0, -1, 1]
    assert jc.read_table(path, numbers=["x"])["x"].dropna().tolist() == [3, 1, 2]


@pytest.mark.parametrize("labels", [("vaccine", "placebo"), ("post", "pre"), ("z", "placebo", "a")])
def test_a_code_does_not_choose_the_control(labelled, labels):
    path = labelled(range(len(labels)), dict(enumerate(labels)))
    assert control_first(jc.read_table(path)["x"]).labels[0] == labels[1]


def test_yes_and_no_are_booleans_whatever_their_codes(labelled):
    assert jc.read_table(labelled([1, 2], {1: "Yes", 2: "No"}))["x"].tolist() == [True, False]


def test_two_codes_with_one_label_stay_apart(labelled):
    column = jc.read_table(labelled([1, 2], {1: "other", 2: "other"}))["x"]
    assert column.tolist() == ["other (1)", "other (2)"]


def test_a_measurement_with_a_labelled_code_stays_numbers(labelled):
    path = labelled([34, 99, 51], {99: "Refused"})
    with pytest.warns(jc.JaxcauseWarning, match="99 = Refused.*--na-values Refused"):
        assert jc.read_table(path)["x"].tolist() == [34, 99, 51]
    for code in ("Refused", 99):
        assert jc.read_table(path, na_values=[code])["x"].dropna().tolist() == [34, 51]
    assert jc.read_table(path, labels=["x"])["x"].tolist() == ["34", "Refused", "51"]


def test_a_command_that_needs_numbers_names_the_flag(labelled, capsys):
    path = labelled([0, 1, 1, 0], {0: "idle", 1: "employed"})
    assert main(["noisy-or", str(path), "--outcome", "x", "--causes", "cause"]) == 2
    assert "--numbers x" in capsys.readouterr().err


def test_what_spss_calls_missing_is_missing(tmp_path):
    table = pd.DataFrame({"x": [1.5, -9], "sex": ["m", "w"]})
    options = {"missing_ranges": {"x": [-9]}, "variable_value_labels": {"sex": {"m": "man"}}}
    pyreadstat.write_sav(table, tmp_path / "t", compress=True, **options)
    found = jc.read_table(tmp_path / "t")
    assert found["x"].isna().tolist() == [False, True] and found["sex"].tolist() == ["man", "w"]


def test_statas_dates_are_not_counts_from_1960(tmp_path):
    day = pd.Timestamp(2024, 5, 17)
    formats = {"m": "tm", "q": "tq", "d": "td"}
    pd.DataFrame(dict.fromkeys(formats, day), index=[0]).to_stata(
        tmp_path / "t", convert_dates=formats, write_index=False
    )
    assert jc.read_table(tmp_path / "t").iloc[0].tolist() == ["2024-05", "2024Q2", day]
    days = pd.DataFrame({"d": [float((day - pd.Timestamp(1960, 1, 1)).days)]})
    pyreadstat.write_dta(days, tmp_path / "t", variable_format={"d": "%tdDD/NN/CCYY"})
    assert jc.read_table(tmp_path / "t")["d"][0] == day


def test_sas_finds_its_labels_in_a_catalog_beside_the_file(tmp_path, monkeypatch):
    """No library writes a catalog, so what pyreadstat reads from one is stood in for."""
    table = pd.DataFrame({"arm": [2.0, 1.0]})
    pyreadstat.write_sas7bdat(table, tmp_path / "t.sas7bdat", variable_format={"arm": "ARMS"})
    assert jc.read_table(tmp_path / "t.sas7bdat")["arm"].tolist() == [2, 1]
    (tmp_path / "formats.sas7bcat").write_bytes(b"not a catalog")
    with pytest.warns(jc.JaxcauseWarning, match="value labels .* cannot be read"):
        jc.read_table(tmp_path / "t.sas7bdat")
    catalog = SimpleNamespace(value_labels={"ARMS": {1.0: "placebo", 2.0: "drug"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda path: (None, catalog))
    assert jc.read_table(tmp_path / "t.sas7bdat")["arm"].tolist() == ["drug", "placebo"]


def test_visits_keep_the_order_of_their_codes(tmp_path):
    visits = {1: "screening", 2: "baseline", 3: "week 4"}
    table = pd.DataFrame({"visit": [3.0, 1, 2]})
    pyreadstat.write_sav(table, tmp_path / "t", variable_value_labels={"visit": visits})
    assert list(jc.read_table(tmp_path / "t")["visit"].cat.categories) == list(visits.values())
