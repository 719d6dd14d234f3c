"""Rows of totals are left out, and no other row is."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxcause as jc


def precincts(random, rows):
    table = pd.DataFrame(random.integers(20, 900, (rows, 3)), columns=["a", "b", "c"])
    return table.assign(share=random.random(rows).round(3), name=[f"P{at}" for at in range(rows)])


def total_of(table, name):
    return pd.DataFrame([{**table[["a", "b", "c"]].sum(), "share": 0.5, "name": name}])


@pytest.mark.parametrize("has_small_blocks", [False, True])
def test_whatever_it_is_called_and_wherever_it_stands(read, request, has_small_blocks):
    if has_small_blocks:
        request.getfixturevalue("small_blocks")
    for seed in range(25):
        random = np.random.default_rng(seed)
        table = precincts(random, random.integers(3, 60))
        at = random.choice([0, len(table), random.integers(len(table))])
        name = random.choice(["", "Ohio", "County Total", "Σύνολο", "P999"])
        saved = pd.concat([table[:at], total_of(table, name), table[at:]]).to_csv(index=False)
        wanted = [["a", "b"], ["name", "c", "share", "a"]][seed % 2]
        with pytest.warns(jc.JaxcauseWarning, match=f"Line {at + 2} .*totals.*--footer-lines 0"):
            assert_frame_equal(read(saved, columns=wanted), table[wanted])
        assert len(read(saved, footer_lines=0)) == len(table) + 1


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("has_grand_total", [False, True])
def test_subtotals(read, step, has_grand_total):
    table = precincts(np.random.default_rng(0), 12)
    wards = [table[:5], table[5:6], table[6:]]
    parts = [part for ward in wards for part in (ward, total_of(ward, "Ward"))]
    saved = pd.concat(parts + [total_of(table, "City")] * has_grand_total)[::step]
    with pytest.warns(jc.JaxcauseWarning, match="rows of totals"):
        assert read(saved.to_csv(index=False))["name"].tolist() == table["name"].tolist()[::step]


@pytest.mark.parametrize(
    "saved",
    [
        "id,n\nState total,1600\n1,400\n2,700\n3,450\n",  # More than the rows that are listed.
        "id,n\nAll,1550\n1,400\n2,700\n3,450\nAll,1550\n",
        'id,n\n1,400\n2,700\n3,450\nStatewide,"1,550.0"\n',
    ],
)
def test_its_name_does_not_spoil_a_column_of_numbers(read, saved):
    with pytest.warns(jc.JaxcauseWarning, match="of totals"):
        assert read(saved).to_dict("list") == {"id": [1, 2, 3], "n": [400, 700, 450]}


def test_a_total_of_rounded_numbers_of_either_sign(read):
    values = np.random.default_rng(0).normal(30, 100, 50)
    saved = "who,y\n" + f"us,{values.sum():.2f}\n" + "".join(f"a,{y:.2f}\n" for y in values)
    with pytest.warns(jc.JaxcauseWarning, match="Line 2 "):
        assert len(read(saved)) == 50


def test_a_total_that_does_not_add_up_is_pointed_out(read):
    saved = precincts(np.random.default_rng(0), 9).replace("P4", "Ward subtotal")
    with pytest.warns(jc.JaxcauseWarning, match="Line 6 .* read as data"):
        assert len(read(saved.to_csv(index=False))) == 9


def test_ordinary_rows_are_all_kept(read):
    for seed in range(150):
        random = np.random.default_rng(seed)
        rows = random.integers(3, 40)
        columns = {
            "step": np.arange(rows) * 100,
            "flag": random.random(rows) < 0.2,
            "rare": random.poisson(0.3, rows),
            "count": random.poisson(6, rows),
            "heavy": random.pareto(1, rows).round(1),
            "centred": (noise := random.normal(size=rows)) - noise.mean(),
        }
        table = pd.DataFrame(columns).astype({"flag": int}).assign(name="x")
        table.loc[1, "name"] = random.choice(["Total", "All Saints", "Summit"])
        assert len(read(table.to_csv(index=False))) == rows
