"""Workbooks and Parquet."""

import datetime
import decimal
import re
import subprocess
import sys
import zipfile

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxcause as jc
from jaxcause.tables.reading import parquet

openpyxl = pytest.importorskip("openpyxl")
pyarrow = pytest.importorskip("pyarrow")

CSV = "code,day,wage,bought\n007,2024-01-31,1.234,yes\nNA,2024-02-01,0.30000000000000004,no\n"


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def test_a_workbook_equals_its_csv(workbook, read):
    rows = [
        ["Wages"],
        [],
        ["code", "day", "wage ", "bought"],
        ["007", datetime.date(2024, 1, 31), 1.234, True],
        [],
        ["NA", "1 Feb 2024", "0.30000000000000004", "No", None, "a remark"],
    ]
    assert_frame_equal(jc.read_table(workbook(data=rows)).iloc[:, :4], read(CSV))


def test_a_workbook_keeps_zeros_that_are_only_shown(workbook):
    book = openpyxl.load_workbook(path := workbook(data=[["code"], [7], [120]]))
    book["data"]["A2"].number_format = "000"
    book.save(path)
    assert jc.read_table(path)["code"].tolist() == ["007", "120"]


def test_the_decimal_mark_applies_to_text_cells_alone(workbook):
    path = workbook(data=[["x"], [1.234], ["1,234"], ["1.234"]])
    assert jc.read_table(path, decimal=",")["x"].tolist() == [1.234, 1.234, 1234]


def test_sheets(workbook):
    path = workbook(old=[["x"], [1]], new=[["x"], [2], [], [3], ["oops"]])
    with pytest.warns(jc.JaxcauseWarning, match="'old' was read, and not 'new'.*--sheet"):
        assert jc.read_table(path)["x"].tolist() == [1]
    assert jc.read_table(path, sheet=2)["x"].tolist() == [1]
    with pytest.raises(jc.InputError, match="line 5 has 'oops'"):
        jc.read_table(path, sheet="new")
    with pytest.raises(jc.InputError, match="Did you mean 'new'"):
        jc.read_table(path, sheet="news")


def test_parquet_equals_its_csv(tmp_path, read):
    stored = {
        "code": ["007", "NA"],
        "day": [datetime.date(2024, 1, 31), datetime.date(2024, 2, 1)],
        "wage": [decimal.Decimal("1.234"), decimal.Decimal("0.30000000000000004")],
        "bought": ["yes", "no"],
    }
    pd.DataFrame(stored, index=["a", "b"]).to_parquet(tmp_path / "table")
    found = jc.read_table(tmp_path / "table").astype({"day": "datetime64[us]"})
    assert_frame_equal(found, read(CSV), check_exact=True)


def test_parquet_keeps_the_order_of_categories_and_reports_a_stray_word(tmp_path):
    period = pd.Categorical(["before", "after", "after"], ["before", "after"], ordered=True)
    pd.DataFrame({"period": period, "x": ["1", "2", "oops"]}).to_parquet(tmp_path / "table")
    assert jc.read_table(tmp_path / "table", columns=["period"])["period"].min() == "before"
    with pytest.raises(jc.InputError, match="3 has 'oops'"):
        jc.read_table(tmp_path / "table")


def test_a_missing_extra_is_named(workbook, save, monkeypatch):
    paths = [workbook(data=[["x"], [1]]), save(pd.DataFrame({"x": [1]}).to_parquet())]
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    for path in paths:
        with pytest.raises(jc.InputError, match=r"jaxcause\[files\]"):
            jc.read_table(path)


def test_a_workbook_keeps_its_errors_and_long_integers(workbook):
    with pytest.raises(jc.InputError, match="line 3 has '#DIV/0!'"):
        jc.read_table(workbook(data=[["x"], [1.5], ["#DIV/0!"], [2.5]]))
    assert jc.read_table(workbook(data=[["x"], [10**15 + 1], [2]]))["x"].tolist() == [10**15 + 1, 2]


def test_a_label_merged_down_holds_for_each_row(workbook):
    book = openpyxl.load_workbook(path := workbook(data=[["ward", "n"], ["a", 1], [None, 5]]))
    book["data"].merge_cells("A2:A3")
    book.save(path)
    assert jc.read_table(path)["ward"].tolist() == ["a", "a"]


def test_a_sheet_of_prose_is_passed_over(workbook):
    path = workbook(first=[["From our survey"], ["Ask before use"]], second=[["x"], [1]])
    with pytest.warns(jc.JaxcauseWarning, match="'second' was read"):
        assert jc.read_table(path)["x"].tolist() == [1]


def test_a_stray_cell_in_the_far_corner_is_refused(workbook):
    book = openpyxl.load_workbook(path := workbook(data=[["x"], [1]]))
    book["data"]["ZZZ6000"] = 1
    book.save(path)
    with pytest.raises(jc.InputError, match="stray cell"):
        jc.read_table(path)


def test_parquet_keeps_what_pandas_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 2)  # Only the last batch has gaps.
    saved = pd.DataFrame(
        {
            "user": pd.array([2**60, 2**60 + 1, 2**60 + 2, None]),
            "month": pd.period_range("2023-11", periods=4, freq="M"),
            "store": pd.Categorical([30, 10, 30, None]),
            "size": [1.0, 2, 2.5, None],
            "score": [5, 6, 7, -99],
        },
        pd.RangeIndex(10, 18, 2, name="visit"),
    )
    saved.to_parquet(path := tmp_path / "table")
    expected = saved.reset_index().assign(
        month=["2023-11", "2023-12", "2024-01", "2024-02"],
        size=["1", "2", "2.5", None],
        score=[5, 6, 7, None],
    )
    found = jc.read_table(path, labels=["size"], na_values=["-99.0"])
    assert_frame_equal(found, expected, check_exact=True)
    assert jc.read_table(path, columns=["visit"])["visit"].tolist() == [10, 12, 14, 16]


def test_months_in_parquet_need_no_earlier_use_of_periods(tmp_path):
    pd.DataFrame({"m": pd.period_range("2031-05", periods=1, freq="M")}).to_parquet(tmp_path / "t")
    script = "import sys, jaxcause; assert jaxcause.read_table(sys.argv[1])['m'][0] == '2031-05'"
    subprocess.run([sys.executable, "-c", script, tmp_path / "t"], check=True)


def test_a_parquet_dictionary_takes_no_order_from_its_rows(tmp_path):
    coded = pyarrow.array(["b", "a", "-"]).dictionary_encode()
    pytest.importorskip("pyarrow.parquet").write_table(pyarrow.table({"x": coded}), tmp_path / "t")
    assert jc.read_table(tmp_path / "t", na_values="-")["x"].cat.categories.tolist() == ["a", "b"]


def test_text_in_a_typed_format_is_not_merged_as_numbers(save):
    saved = save(pd.DataFrame({"code": ["3", "3.0", "4"]}).to_parquet())
    with pytest.warns(jc.JaxcauseWarning, match="both 3 and 3.0.*--numbers code"):
        assert jc.read_table(saved)["code"].tolist() == ["3", "3.0", "4"]


def test_identifiers_saved_as_decimals_keep_their_digits(save):
    users = [2**60 + 1, 2**60 + 2, 0]
    saved = pd.DataFrame({"user": [decimal.Decimal(f"{user}.000000000") for user in users]})
    assert jc.read_table(save(saved.to_parquet()))["user"].tolist() == users


def test_a_formula_that_was_never_calculated_is_no_zero(workbook, tmp_path):
    """openpyxl saves no result, so the zero that XlsxWriter saves is put in."""
    path = workbook(data=[["x", "y"], [1, "=A2*2"], [2, 4], [3, 6]])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "zero.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"</f><v ?(/|></v)>", b"</f><v>0</v>", old.read(name)))
    with pytest.raises(jc.InputError, match=r"line 2 has .*never calculated"):
        jc.read_table(tmp_path / "zero.xlsx")
    assert jc.read_table(tmp_path / "zero.xlsx", columns=["x"])["x"].tolist() == [1, 2, 3]
