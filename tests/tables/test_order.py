"""Labels get the order that a person would give them, from any table and any order of rows."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxcause.tables.columns import as_frame
from jaxcause.tables.order import control_first, plain_order

PLAIN = """old|new
Before|During|After
pre-launch|post-launch
pretest|posttest
oldModel|newModel
before the change|after it
previous|current|next
last year|this year
first|second|third|last
baseline|week 4|week 12|follow-up
Jan|Feb|Mar|Apr
September|October
Nov|Dec|Jan|Feb
Mon|Tue|Wed|Thu|Fri|Sat|Sun
Monday|Friday
Q1|Q2|Q3|Q4
Q4 2023|Q1 2024
Q4 FY23|Q1 FY24
H2 2023|H1 2024
Dec 2023|Jan 2024
Fall 2023|Spring 2024|Summer 2024
Jan 5|Jan 20|Feb 3
12/31/2023|1/1/2024
31.12.2023|01.02.2024
9 March 2024|10 April 2024
week 9|week 10
week-9|week-10
week -2|week -1|week 0|week 1
t-2|t-1|t0|t+1
week 52 2023|week 1 2024
week 1 day 7|week 2 day 1
2 days|1 week|3 months
2 weeks ago|1 week ago
9am|12pm|1pm
9:30|10:00
v1.9|v1.10
1.9|1.10
1.2.9|1.2.10
0.25 mg|0.5 mg|10 mg
-5|9|10
$900|$1,200.50
9th|10th
low|medium|high
placebo|drug
website|treatment
train|test
prechange|postchange
oldsite|newsite
Pre-COVID|COVID|Post-COVID
PY|CY
seventh|eighth|tenth
Phase IV|Phase V|Phase IX
Mär|Mai|Okt|Dez
janvier|février|mars
<18|18-24|25-34|100+
under 5|5 to 17|over 17
0|5 mg|10 mg
1 - post|2 - pre|10 - later
no|yes"""
DOUBTFUL = "a|b", "east|north|west", "Jan|Dec", "Q1|Q4", "02/01/2024|01/02/2024", "Q1 24|Q4 23"
DOUBTFUL += "Fall 2023|Winter 2024|Spring 2024", "1 g|500 mg", "female|male|no answer"
CONTROLS = """placebo|drug
holdout|email|push
Hold-out group|email
baseline|a|b
control|baseline|placebo
Control (no ad)|Ad
No E-Mail|Mens E-Mail|Womens E-Mail
untreated|treated
unvaccinated|booster|vaccinated
not exposed|exposed
usual care|exercise
none|birth pill
placebo|drug + placebo
control group|non-control group
old page|new page
off|on
nodiscount|discount
w/o ad|ad
wild type|mutant
Kontrollgruppe|Behandlung
5 mg|10 mg"""


def tables(labels, seed=0):
    """One column in every library and type that declares no order, each shuffled anew."""
    random = np.random.default_rng(seed)
    coded = pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))
    for make in (
        lambda x: {"x": x},
        lambda x: pd.DataFrame({"x": x}, dtype=object),
        lambda x: pd.DataFrame({"x": x}, dtype="category"),
        lambda x: pd.DataFrame({"x": x}, dtype=coded),
        lambda x: pa.Table.from_pandas(pd.DataFrame({"x": x}, dtype=coded)),
        lambda x: pl.DataFrame({"x": x}),
        lambda x: pl.DataFrame({"x": x}, {"x": pl.Categorical}),
        lambda x: pa.table({"x": pa.array(x).dictionary_encode()}),
    ):
        rows = [*labels, *labels, None]
        yield as_frame(make([rows[at] for at in random.permutation(len(rows))]))["x"]


@pytest.mark.parametrize("text", PLAIN.splitlines())
def test_a_plain_order(text):
    for column in tables(text.split("|")):
        assert plain_order(column) == (text.split("|"), True)


@pytest.mark.parametrize("text", DOUBTFUL)
def test_a_guess_is_called_one(text):
    for column in tables(text.split("|")):
        assert plain_order(column) == control_first(column) == (text.split("|"), False)


@pytest.mark.parametrize("text", CONTROLS.splitlines())
def test_a_plain_control(text):
    for column in tables(text.split("|")):
        labels, is_plain = control_first(column)
        assert labels[0] == text.split("|")[0] and is_plain


def test_two_controls_are_a_guess():
    assert control_first(pd.Index(["sham", "drug", "placebo"])).is_plain is False


def test_a_declared_order_is_kept():
    rows, declared = ["drug", "placebo", "aspirin"], ["drug", "unused", "aspirin", "placebo"]
    frame = pd.DataFrame({"x": pd.Categorical(rows, declared)})
    ordered = pa.table({"x": pa.array(pd.Categorical(rows, declared, ordered=True))})
    for table in (
        frame,
        pa.Table.from_pandas(frame),
        ordered,
        ordered.to_pandas(types_mapper=pd.ArrowDtype),
        pl.DataFrame({"x": rows}, {"x": pl.Enum(declared)}),
    ):
        assert control_first(as_frame(table)["x"]) == (["drug", "aspirin", "placebo"], True)


def test_any_labels_get_one_order_whatever_the_rows():
    random = np.random.default_rng(0)
    parts = [*PLAIN.replace("\n", "|").split("|"), "", " ", "٣", "²", "1e999", "-", "q", "no"]
    for _ in range(500):
        labels = {"".join(random.choice(parts, random.integers(1, 3))) for _ in range(3)}
        first, second = (pd.Series(random.permutation(sorted(labels))) for _ in range(2))
        for order in (plain_order, control_first):
            assert order(first) == order(second) and sorted(order(first).labels) == sorted(labels)


@pytest.mark.parametrize("make", [pa.table, pl.DataFrame])
def test_long_identifiers_with_a_gap_stay_apart(make):
    users = [2**60 + 1, None, 2**60 + 2]
    assert as_frame(make({"user": users}))["user"].dropna().tolist() == users[::2]
