"""What a command writes stays text, on any terminal and in any spreadsheet."""

import csv
import io
import json
import random
import re
import sys
import unicodedata

import pandas as pd
import pytest

from jaxcause.cli.main import main
from jaxcause.writing import csv_text


def test_no_cell_is_a_formula_however_a_spreadsheet_splits_the_line():
    rng = random.Random(0)
    pieces = [*';\t\n\r," =+-@a\uff1d\uff0b\uff0d\uff20', "A1"]
    for _ in range(300):
        label = "".join(rng.choices(pieces, k=rng.randint(1, 6))) + "x"
        text = csv_text(pd.DataFrame({"n": [1], label: [label]}))
        for sep in ",;\t":
            for row in csv.reader(io.StringIO(text, newline=""), delimiter=sep):
                cells = [unicodedata.normalize("NFKC", cell) for cell in row]
                assert not any(re.match(" *[-=+@]", cell) for cell in cells), repr(label)
        assert list(csv.reader(io.StringIO(text, newline="")))[1][1].replace("'", "") == label


def test_harmless_text_is_left_alone():
    labels = ["a-b", "x = 1", "-2.5", "low; high", "1;-2"]
    assert csv_text(pd.DataFrame({"label": labels})).splitlines()[1:] == labels


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_label_that_the_terminal_cannot_encode(tmp_path, monkeypatch, encoding):
    path = tmp_path / "votes.csv"
    path.write_text("≥65,né,yes,no\n60,40,70,30\n20,80,45,55\n50,50,61,39\n", "utf-8")

    def printed(form):
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
        flags = ["--rows", "≥65,né", "--columns", "yes,no", "--show", "counts", "--format", form]
        assert main(["ecological", str(path), *flags]) == 0
        return sys.stdout.buffer.getvalue()

    assert rb"\u226565" in printed("table")
    assert "≥65" in printed("csv").decode("utf-8")
    assert [next(iter(row.values())) for row in json.loads(printed("json"))] == ["≥65", "né"]
