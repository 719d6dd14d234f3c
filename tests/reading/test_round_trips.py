"""Any table survives being saved and read, in each format."""

import random

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxcause as jc


def random_table(rng):
    makers = [
        lambda: rng.choice(["north", "Zürich", "a, b", "≥65", "007"]),
        lambda: rng.randint(-5, 10 ** rng.randint(1, 9)),
        lambda: round(rng.uniform(-9, 9) * 10 ** rng.randint(0, 4), rng.randint(1, 6)),
        lambda: rng.choice([None, rng.randint(0, 9), rng.randint(0, 9)]),
        lambda: pd.Timestamp(2024, rng.randint(1, 12), rng.randint(1, 28)),
    ]
    rows, chosen = rng.randint(15, 40), [makers[0], *rng.choices(makers, k=rng.randint(1, 5))]
    return pd.DataFrame({f"c{at}": [make() for _ in range(rows)] for at, make in enumerate(chosen)})


def save_xls(table, path):
    xlwt = pytest.importorskip("xlwt")
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    sheet = book.add_sheet("data")
    for row, cells in enumerate([table.columns, *table.astype(object).to_numpy()]):
        for column, cell in enumerate(cells):
            if not pd.isna(cell):
                sheet.write(row, column, cell, *[dated] * isinstance(cell, pd.Timestamp))
    book.save(path)


def by_pyreadstat(kind):
    return lambda table, path: getattr(pytest.importorskip("pyreadstat"), kind)(table, path)


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "tsv.gz": lambda table, path: table.to_csv(path, sep="\t", index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "ods": lambda table, path: table.to_excel(path, index=False),
    "xls": save_xls,
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "dta.gz": lambda table, path: table.to_stata(path, write_index=False, version=119),
    "sav": by_pyreadstat("write_sav"),
    "sas7bdat": by_pyreadstat("write_sas7bdat"),
    "xpt": by_pyreadstat("write_xport"),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_table_comes_back_as_it_was_saved(tmp_path, kind):
    pytest.importorskip({"ods": "odf", "xlsx": "openpyxl"}.get(kind, "pandas"))
    for seed in range(12):
        table, path = random_table(random.Random(seed)), tmp_path / f"{seed}.{kind}"
        WRITERS[kind](table, path)
        found = jc.read_table(path)
        assert [dtype.kind for dtype in found.dtypes] == [dtype.kind for dtype in table.dtypes]
        assert_frame_equal(found, table, check_dtype=False, check_exact=True, obj=f"seed {seed}")
        assert_frame_equal(pd.concat(jc.read_chunks(path, rows=7), ignore_index=True), found)


def test_the_order_of_the_rows_changes_no_value(read):
    for seed in range(20):
        table = random_table(random.Random(seed))
        order = np.random.default_rng(seed).permutation(len(table))
        shuffled = read(table.iloc[order].to_csv(index=False)).set_axis(order)
        assert_frame_equal(shuffled.sort_index(), read(table.to_csv(index=False)))


@pytest.mark.parametrize("kind", ["ods", "xls", "dta", "sav", "xpt"])
def test_a_file_cut_short_is_refused(tmp_path, kind):
    pytest.importorskip("odf" if kind == "ods" else "pandas")
    WRITERS[kind](random_table(random.Random(0)), path := tmp_path / f"table.{kind}")
    whole = path.read_bytes()
    for share in (0.11, 0.31):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(jc.InputError, match="damaged"):
            jc.read_table(path)
