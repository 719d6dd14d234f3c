"""Seeded fuzzing. Set JAXCAUSE_FUZZ to a larger number of rounds for a longer search."""

import contextlib
import csv
import gzip
import io
import os
import random

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxcause as jc

pytestmark = pytest.mark.filterwarnings("ignore::jaxcause.errors.JaxcauseWarning")
SEEDS = range(int(os.environ.get("JAXCAUSE_FUZZ", 60)))
SPLINTERS = [
    *(bytes([byte]) for byte in b"\",;\t|\n\r\0 .-+%$()e09'\\\xff\xe9\x1a"),
    *(word.encode() for word in ("NA", "1e999", "9" * 30, "Total", "\ufeff", "٣", "31/02/2024")),
]


def random_table(rng):
    makers = [
        lambda: rng.randint(-5, 10 ** rng.randint(1, 7)),
        lambda: round(rng.uniform(-9, 9) * 10 ** rng.randint(0, 5), 2) + 0.0625,
        lambda: rng.random() < 0.5,
        lambda: rng.choice(["a", "b c", "d, e", 'f "g"', "é;", "NA"]),
        lambda: pd.Timestamp(2024, rng.randint(1, 12), rng.randint(13, 28)),
    ]
    rows = rng.randint(8, 60)
    chosen = [makers[1], *rng.choices(makers, k=rng.randint(1, 4))]
    return pd.DataFrame({f"c{at}": [make() for _ in range(rows)] for at, make in enumerate(chosen)})


def as_people_save_it(table, rng):
    sep, marks = rng.choice(",;\t|"), rng.choice([",.", ".,", " ,", "'."])
    marks = " ," if (sep, marks) == (",", ".,") else marks  # That pair is refused as ambiguous.
    grouping, pad = rng.choice(["", ","]), rng.choice(["", " "])
    dates = rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"])
    words = rng.choice([("no", "yes"), ("FALSE", "TRUE")])

    def spell(value):
        if isinstance(value, bool):
            return words[value]
        if isinstance(value, int | float):
            return format(value, grouping).translate(str.maketrans(",.", marks))
        return value if isinstance(value, str) else value.strftime(dates)

    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=sep, quoting=quoting, lineterminator=rng.choice("\n\r"))
    writer.writerows(rng.choice([[], [["A title"]], [["A title"], []]]))
    writer.writerow(table.columns)
    for row in table.astype(object).to_numpy().tolist():
        writer.writerow([pad + spell(value) + pad for value in row])
        writer.writerows([[""] * rng.randint(0, len(row))] * (rng.random() < 0.05))
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def damaged(content, rng):
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(content))
        content = content[:at] + rng.choice(SPLINTERS) + content[at + rng.choice([0, 0, 1, 9]) :]
    return content


def outcome(content):
    with contextlib.suppress(jc.InputError):
        return jc.read_table(io.BytesIO(content))
    return None


@pytest.mark.parametrize("has_small_blocks", [False, True])
def test_any_spelling_gives_the_table_back(request, has_small_blocks):
    if has_small_blocks:
        request.getfixturevalue("small_blocks")
    for seed in SEEDS:
        rng = random.Random(seed)
        table = random_table(rng)
        found = jc.read_table(io.BytesIO(as_people_save_it(table, rng)))
        assert_frame_equal(found, table, check_dtype=False, check_exact=True, obj=f"seed {seed}")


def test_damaged_text_is_refused_or_read_alike_by_both_parsers(request):
    rngs = map(random.Random, SEEDS)
    contents = [damaged(as_people_save_it(random_table(rng), rng), rng) for rng in rngs]
    from_text = list(map(outcome, contents))
    request.getfixturevalue("small_blocks")
    for seed, (slow, fast) in enumerate(zip(from_text, map(outcome, contents), strict=True)):
        if slow is not None and fast is not None:
            assert_frame_equal(fast, slow, check_exact=True, obj=f"seed {seed}")
    assert 0 < sum(table is None for table in from_text) < len(SEEDS)


@pytest.mark.parametrize("kind", ["gzip", "parquet", "xlsx"])
def test_a_damaged_container_is_refused_with_a_message(kind):
    pytest.importorskip({"gzip": "gzip", "parquet": "pyarrow", "xlsx": "openpyxl"}[kind])
    table, content = random_table(random.Random(0)), io.BytesIO()
    if kind == "gzip":
        content.write(gzip.compress(table.to_csv().encode()))
    else:
        (table.to_parquet if kind == "parquet" else table.to_excel)(content)
    outcomes = [outcome(damaged(content.getvalue(), random.Random(seed))) for seed in SEEDS]
    assert any(found is None for found in outcomes)
