"""Blocks, the fast parser and chunks must not change what is read."""

import argparse
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxcause as jc
from jaxcause.cli.reading import add_file_arguments, cell_value, column_names, load_table
from jaxcause.tables.reading import read_chunks


def numbered(cells, sep=","):
    return f"row{sep}x\n" + "".join(f"{row}{sep}{cell}\n" for row, cell in enumerate(cells))


def test_a_clean_file_equals_what_was_written(tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "y": random.normal(size=5000) * 10.0 ** random.integers(-20, 20, 5000),
            "count": random.integers(-(2**62), 2**62, 5000),
            "arm": random.choice(["a", 'say "b"', "c, d"], 5000),
        }
    )
    table.to_csv(tmp_path / "clean.csv", index=False)
    assert_frame_equal(jc.read_table(tmp_path / "clean.csv"), table, check_exact=True)


@pytest.mark.parametrize(
    ("start", "late", "sep", "expected"),
    [
        ("12", "007", ",", ["12", "007"]),
        ("-12", "NA", ",", [-12.0, np.nan]),
        ("12", "1234567890123456789", ",", [12, 1234567890123456789]),
        ("12", "1.5", ",", [12.0, 1.5]),
        ("12", "1.000,0", ";", [12.0, 1000.0]),
        ("1.5", '"1,234.5"', ",", [1.5, 1234.5]),
        ("1,5", "1.234", ";", [1.5, 1234.0]),
        ("1.234", '"0,5"', ",", [1234.0, 0.5]),
        ("1.5", "-99", ",", [1.5, np.nan]),
    ],
)
def test_a_late_cell_counts_for_the_whole_column(read, small_blocks, start, late, sep, expected):
    missing = ["-99"] if late == "-99" else []
    found = read(numbered([start] * 200 + [late] + [start] * 100, sep), na_values=missing)["x"]
    wanted = pd.Series([expected[0]] * 200 + [expected[1]] + [expected[0]] * 100, name="x")
    pd.testing.assert_series_equal(found, wanted)


@pytest.mark.parametrize("stray", ["oops", "True", "1,5,"])
def test_a_late_mistake_is_reported_with_its_line(read, small_blocks, stray):
    with pytest.raises(jc.InputError, match=r"(?i)line 202 "):
        read(numbered(["1.5"] * 200 + [stray] + ["2.5"] * 100))


def test_quoted_line_breaks_across_blocks(read, small_blocks):
    found = read(numbered(['"a\nb\nc"'] * 300))
    assert found["row"].tolist() == list(range(300)) and set(found["x"]) == {"a b c"}


def test_chunks_have_one_type_and_can_be_read_again(save, small_blocks):
    path = save(numbered(["1"] * 200 + ["", "2.5"] + ["3"] * 48) + "Total,346.5\n")
    with pytest.warns(jc.JaxcauseWarning, match="totals"):
        whole, chunks = jc.read_table(path), read_chunks(path, rows=100, columns=["x"])
    assert (chunks.columns, chunks.row_count) == (["row", "x"], 250)
    for _ in range(2):
        assert [(len(chunk), chunk["x"].dtype) for chunk in chunks] == [
            (rows, float) for rows in (100, 100, 50)
        ]
    assert_frame_equal(pd.concat(chunks, ignore_index=True), whole[["x"]])
    save(numbered(["1"]))
    with pytest.raises(jc.InputError, match="changed while it was being read"):
        list(chunks)


def test_the_command_line_reads_standard_input_once_and_keeps_line_numbers(monkeypatch):
    content = b"x;day;arm\n1.234;01/02/2024;no\n\n5;03/04/2024;yes\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    parser = argparse.ArgumentParser()
    add_file_arguments(parser)
    args = parser.parse_args(["-", "--decimal", ",", "--date-order", "dmy"])
    assert column_names(args) == ["x", "day", "arm"]
    assert load_table(args, ["x", None])["x"].to_dict() == {2: 1234, 4: 5}
    table = load_table(args)
    assert cell_value("No", table["arm"]) is False
    assert cell_value("01/02/2024", table["day"]) == pd.Timestamp(2024, 2, 1)
    assert (cell_value("5", table["x"]), cell_value("five", table["x"])) == (5, "five")


def test_reading_does_not_import_jax(save):
    script = (
        "import sys, jaxcause; jaxcause.read_table(sys.argv[1]); sys.exit('jax' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, save("x\n1\n")], check=True)
