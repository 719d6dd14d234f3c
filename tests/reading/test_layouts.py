"""One table, saved in many ways."""

import bz2
import gzip
import io
import lzma
import sys
import unicodedata
import warnings
import zipfile

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxcause as jc

CLEAN = """\
city,wage,visits,bought
Zürich,1250.5,3,yes
NA,-0.25,12000,no
São Paulo,18.0,0,no
New York,7.75,41,yes
"""
EXPECTED = pd.DataFrame(
    {
        "city": ["Zürich", "NA", "São Paulo", "New York"],
        "wage": [1250.5, -0.25, 18.0, 7.75],
        "visits": [3, 12000, 0, 41],
        "bought": [True, False, False, True],
    }
)
HEADER, *ROWS = CLEAN.splitlines()


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(table=CLEAN),
    "windows lines": CLEAN.replace("\n", "\r\n") + "\x1a",
    "mac lines": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "german": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "quoted": '"' + CLEAN.rstrip().replace(",", '", "').replace("\n", '"\n"') + '"',
    "spaces": CLEAN.replace(",", " , ").replace("\n", "\xa0\n"),
    "invisible": CLEAN.replace("New", "\0\u200bNew"),
    "wrapped cell": CLEAN.replace("New York", '"New\nYork"'),
    "title": "Wages, 2024\n\n" + CLEAN,
    "padded title": "Wages,,,\n,,,\n" + CLEAN,
    "export details": "# survey\nExported:,2024-01-31\nRows:,4\n" + CLEAN,
    "group names": "who,work,work,shop\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("no\n", "no\n\n  \n,,,\n") + ",,,\n\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": HEADER + "\n" + ",\n".join(ROWS) + ",\n",
    "empty first column": "".join(f",{line}\n" for line in [HEADER, *ROWS]),
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("name", SAVED)
def test_the_clean_files_result(read, name):
    assert_frame_equal(read(SAVED[name]), EXPECTED)


@pytest.mark.parametrize(
    ("encoding", "cities"),
    [
        ("cp1252", ["Zürich", "São Paulo"]),
        ("cp1251", ["Москва", "Нижний Новгород", "Екатеринбург", "Ростов-на-Дону"]),
        ("cp932", ["東京都千代田区", "さいたま市", "ひたちなか市", "大阪府"]),
    ],
)
def test_a_code_page_is_read_and_named(read, encoding, cities):
    content = ("city,n\n" + "".join(f"{city},1\n" for city in cities)).encode(encoding)
    with pytest.warns(jc.JaxcauseWarning, match=f"read as {encoding}.*--encoding"):
        assert read(content)["city"].tolist() == cities
    assert read(content, encoding=encoding)["city"].tolist() == cities


@pytest.mark.parametrize(
    ("footer", "what"), [("Total,1276,12044,", "totals"), ("\nSource: a survey", "a footnote")]
)
def test_a_footer_is_left_out_aloud(read, footer, what):
    with pytest.warns(jc.JaxcauseWarning, match=f"Line [67] .*{what}.*--footer-lines 0"):
        assert_frame_equal(read(CLEAN + footer, columns=["wage"]), EXPECTED[["wage"]])
    assert len(read(CLEAN + footer, footer_lines=0)) == 5
    assert_frame_equal(read(CLEAN + footer, footer_lines=1), EXPECTED)


def test_rows_caught_between_two_stray_quotes_are_reported(read):
    with pytest.warns(jc.JaxcauseWarning, match="Line 3 .* closes on line 5"):
        read(CLEAN.replace("NA", '"NA').replace("York", 'York"'))


def test_total_is_a_label_if_it_occurs_above(read):
    assert read("brand,n\nTotal,1\nShell,2\nTotal,3\n")["n"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x\n1,5\n2\n", {}, {"x": [1.5, 2]}),
        ("x y\n1.5  2\n 3 4\n", {}, {"x": [1.5, 3], "y": [2, 4]}),
        ("full name\nAda King\nAl Khwarizmi\n", {}, {"full name": ["Ada King", "Al Khwarizmi"]}),
        ("Pairs\nRows,2\n\nx,y\n1,2\n3,4\n", {}, {"x": [1, 3], "y": [2, 4]}),
        ("place,2019,2020\na,1,2\nb,3,4\n", {}, {"place": [*"ab"], "2019": [1, 3], "2020": [2, 4]}),
        (",x\n0,5\n1,6\n", {}, {"column_1": [0, 1], "x": [5, 6]}),
        ('"x"\t"y"\n"1"\t5\ta\n"2"\t6\tb\n', {}, {"column_1": [1, 2], "x": [5, 6], "y": [*"ab"]}),
        ("tags,n\na;b,1\nc;d,2\n", {}, {"tags": ["a;b", "c;d"], "n": [1, 2]}),
        ("pay, EUR;age\n1,5;3\n2,5;4\n", {}, {"pay, EUR": [1.5, 2.5], "age": [3, 4]}),
        ("1.5,2\n3,4\n", {"header_line": 0}, {"column_1": [1.5, 3], "column_2": [2, 4]}),
        ('a,"b\nx,y\n1,2\n', {"header_line": 2}, {"x": [1], "y": [2]}),
        ("X,y\n1,2\n", {"columns": ["y", "x"]}, {"y": [2], "x": [1]}),
        ("X,x\n1,2\n", {"columns": "x"}, {"x": [2]}),
    ],
)
def test_narrow_and_odd_tables(read, content, options, expected):
    assert_frame_equal(read(content, **options), pd.DataFrame(expected))


def test_a_row_that_is_blank_in_the_wanted_columns_alone_is_kept(read):
    assert read("x,y\n1,a\n,b\n,\n3,c\n", columns=["x"])["x"].isna().tolist() == [0, 1, 0]


def test_standard_input_and_open_files(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED["gzip"])))
    for source in ("-", io.StringIO(CLEAN), io.BytesIO(CLEAN.encode())):
        assert_frame_equal(jc.read_table(source), EXPECTED)


REFUSED = [
    ("", {}, "is empty"),
    (HEADER, {}, "no rows of data"),
    (CLEAN, {"columns": ["wages"]}, "no column 'wages'.*Did you mean 'wage'"),
    (CLEAN, {"labels": ["cty"]}, "Did you mean 'city'"),
    ("x,x\n1,2\n", {"columns": ["x"]}, "Several columns"),
    (CLEAN.replace("1250", "1,250"), {"columns": ["wage"]}, "Line 2 .* more cells"),
    (CLEAN + "Rome,1,250,4,\n", {}, "Line 6 .* more cells"),
    (CLEAN.replace("NA", '"NA'), {}, "Line 3 .* quotation mark"),
    ("1.5,2\n3,4\n", {}, "Line 1 .* --header-line 0"),
    (CLEAN.encode() + b"K\xf6ln,1,1,no\n", {}, "Line 6 .* not valid utf-8.*--encoding"),
    (CLEAN, {"encoding": "ascii"}, "Line 2 .* not valid ascii"),
    (CLEAN, {"encoding": "zip"}, "no encoding 'zip'"),
    (CLEAN, {"sep": ";;"}, "sep must be one character"),
    (CLEAN, {"sheet": 1}, "not an xlsx workbook"),
    (SAVED["gzip"][:-20], {}, "damaged or cut short"),
    (zipped(a=CLEAN, b=CLEAN), {}, "archive of 'a', 'b'"),
    (b"\xd0\xcf\x11\xe0" + bytes(100), {}, "old .xls"),
    (bytes(range(256)), {}, "is not text"),
    ('[{"x": 1, "y": 2}]', {}, "is JSON"),
    ("x," * 20_001 + "\n", {}, "more than 20,000 columns"),
    (",".join(f"x{at}" for at in range(1000)) + "\n1,2" * 50_000, {}, "nearly empty"),
    ("x" * 5_000_000, {}, "a line of over"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(jc.InputError, match=message):
        read(content, **options)


def test_a_missing_file_gets_a_suggestion(save, tmp_path):
    save(CLEAN, "wages.csv")
    with pytest.raises(jc.InputError, match=r"Did you mean 'wages\.csv'"):
        jc.read_table(tmp_path / "wage.csv")
    with pytest.raises(jc.InputError, match="is a folder"):
        jc.read_table(tmp_path)


@pytest.mark.parametrize(
    "second",
    [
        ",EUR,-,",
        "text,(euros),per year,yes or no",
        'Where do you live?,"Your wage,\nin euros?",How often?,Did you buy?',
        'City?,Wage?,Visits?,Bought?\n"{""ImportId"":""QID1""}",{QID2},{QID3},{QID4}',
    ],
)
def test_a_second_header_row_is_left_out_aloud(read, second):
    with pytest.warns(jc.JaxcauseWarning, match="Line [23] .*second header row"):
        assert_frame_equal(read("\n".join([HEADER, second, *ROWS])), EXPECTED)


def test_questions_above_answers_that_are_all_words(read):
    with pytest.warns(jc.JaxcauseWarning, match="second header row"):
        assert len(read("q1,q2\nWhich page?,Your view\n" + "a,good\nb,poor\n" * 3)) == 6


@pytest.mark.parametrize("first", ["a,oops,1", "a,oops,oops", "P0,late,late", "c,oops,"])
def test_a_first_row_with_a_mistake_is_no_header(read, first):
    with pytest.raises(jc.InputError, match="line 2 has"):
        read(f"name,x,y\n{first}\nP1,1.5,2\nP2,2.5,7\na,3.5,1\na,9.5,4\n", columns=["x"])


@pytest.mark.parametrize("header", ["Post Test", "postTest", "post.test", "POST-TEST"])
def test_a_name_is_matched_loosely_and_aloud(read, header):
    with pytest.warns(jc.JaxcauseWarning, match=f"{header!r} for 'post_test'"):
        assert read(f"{header},x\n1,2\n", columns=["post_test"]).to_dict("list") == {
            "post_test": [1]
        }


def test_a_loose_match_must_be_the_only_one(read):
    assert read("a b,a_b\n1,2\n", columns=["A_B"])["A_B"][0] == 2
    with pytest.raises(jc.InputError, match=r"Several columns .*'a b', 'a_b'"):
        read("a b,a_b\n1,2\n", columns=["ab"])
    with pytest.raises(jc.InputError, match="no column 'dose15'"):
        read("dose 1.5,x\n1,2\n", columns=["dose15"])


@pytest.mark.parametrize("header", ["Wave.2", "wave-2", "Wave 2 (kg)", "wave_2:", "# Wavé 2"])
def test_a_name_may_have_a_unit_or_marks_around_it(read, header):
    with pytest.warns(jc.JaxcauseWarning, match="for 'wave_2'"):
        assert read(f"{header},x\n1,2\n", columns=["wave_2"])["wave_2"][0] == 1


@pytest.mark.parametrize(
    ("header", "wanted"), [("dose (g)", "dose (mg)"), ("log(y)", "log"), ("t-1", "t1")]
)
def test_a_name_that_means_something_else_is_no_match(read, header, wanted):
    with pytest.raises(jc.InputError, match="no column"):
        read(f"{header},x\n1,2\n", columns=[wanted])


@pytest.mark.parametrize("between", ["\n", "\n\n"])
def test_either_header_row_may_hold_the_names(read, between):
    questions, units = "Where?,Your pay?,How often?,Did you buy?", "name,(euros),(a year),answer"
    for top in ([questions, HEADER], [HEADER, questions], [HEADER, units]):
        with warnings.catch_warnings(action="ignore"):
            found = read("\n".join([between.join(top), *ROWS]), columns=list(EXPECTED))
        assert_frame_equal(found, EXPECTED)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_joined_files_repeat_their_header(read, small_blocks, mark):
    with pytest.warns(jc.JaxcauseWarning, match="repeat the column names"):
        assert_frame_equal(read((mark + CLEAN) * 9), pd.concat([EXPECTED] * 9, ignore_index=True))


def test_names_stay_above_their_columns_as_numpy_and_r_write_them(read):
    expected = {"x": [1.5, 3.5], "y": [2.5, 4.5]}
    assert read("# x y\n1.5 2.5\n3.5 4.5\n").to_dict("list") == expected
    named = read('"x","y"\n"Ohio",1.5,2.5\n"Utah",3.5,4.5\n')
    assert named.to_dict("list") == {"column_1": ["Ohio", "Utah"], **expected}
