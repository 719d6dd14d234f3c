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
    with pytest.warns(jc.JaxcauseWarning, match="rows? of totals"):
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


def test_subtotals_nested_partial_or_gathered_at_one_end(read):
    for seed in range(10):
        table = precincts(np.random.default_rng(seed), 24)
        wards = [[table[at : at + 6], total_of(table[at : at + 6], "W")] for at in range(0, 24, 6)]
        north, south = total_of(table[:12], "North"), total_of(table[12:], "South")
        for parts in (
            [*wards[0], *wards[1], north, *wards[2], *wards[3], south, total_of(table, "Ohio")],
            [table[:12], north, table[12:]],
            [table, total_of(table[::2], "Urban"), total_of(table[1::2], "Rural")],
            [table, north, south, total_of(table, "Ohio")],
        ):
            step = (-1) ** seed
            with pytest.warns(jc.JaxcauseWarning, match="of totals"):
                found = read(pd.concat(parts)[::step].to_csv(index=False))
            assert found["name"].tolist() == table["name"].tolist()[::step]


@pytest.mark.parametrize(
    ("above", "below"),
    [("Average", ""), ("", "N Mean SD"), ("", "Min Max Median"), ("Mean", "Percent")],
)
def test_rows_of_statistics(read, above, below):
    table = precincts(np.random.default_rng(0), 20)[["name", "a", "b"]]
    top, bottom = (
        pd.DataFrame({"name": names.split(), "a": 12.5, "b": 0.25}) for names in (above, below)
    )
    saved = [part.to_csv(index=False, header=False) for part in (top, table, bottom)]
    with pytest.warns(jc.JaxcauseWarning, match="of statistics.*--footer-lines 0"):
        assert_frame_equal(read("".join(["name,a,b\n", *saved])), table)


@pytest.mark.parametrize("name", ["SD", "Max", "N"])
def test_a_last_row_may_be_a_state_or_a_person(read, name):
    table = precincts(np.random.default_rng(0), 20)[["name", "a", "b"]].replace("P19", name)
    assert_frame_equal(read(table.to_csv(index=False)), table)


def test_a_row_that_nearly_adds_up_is_pointed_out(read):
    table = precincts(np.random.default_rng(0), 20)
    saved = pd.concat([total_of(table, "Ohio"), table[1:]]).to_csv(index=False)
    with pytest.warns(jc.JaxcauseWarning, match="Line 2 .* nearly the sum"):
        assert len(read(saved)) == 20


def test_counts_that_depend_on_one_another_are_all_kept(read):
    for seed in range(40):
        random = np.random.default_rng(seed)
        sizes = random.lognormal(random.uniform(2, 7), 1, random.integers(6, 3000)).astype(int)
        urban = random.binomial(sizes, random.beta(2, 2, len(sizes)))
        yes = random.binomial(urban, 0.8) + random.binomial(sizes - urban, 0.3)
        counts = [sizes, 3 * sizes, urban, sizes - urban, yes, sizes - yes][: 2 + seed % 5]
        saved = pd.DataFrame(np.transpose(counts) * 10 ** (seed % 3)).add_prefix("c")
        assert len(read(saved.to_csv(index=False))) == len(sizes)


def test_a_repeated_row_among_zeros_is_no_total(read):
    rows = np.random.default_rng(0).lognormal(8, 1, (9, 3)).round(2)
    table = pd.DataFrame([rows[0], [0, 0, 0], *rows]).add_prefix("c")
    assert len(read(table.to_csv(index=False))) == 11


def test_two_huge_cells_are_no_totals(read):
    assert len(read("y\n" + "1\n2\n3\n7\n" * 9 + f"{10**15}\n{10**15 + 1}\n")) == 38
