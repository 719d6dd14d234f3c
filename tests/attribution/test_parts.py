"""Shares by level and by segment, and their plots."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcause as jc
from jaxcause.core import attribution as core
from tests.attribution.cells import CAUSES, QUESTION, assert_within, direct_shares, summary_table
from tests.attribution.data import CHAIN, LINEAR, assert_near, chain
from tests.checks import assert_lowers_for_cuda

TABLE = summary_table()
CENTRED = TABLE.y - np.average(TABLE.y, weights=TABLE.n)


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("a", {}),
        ("c", {}),
        ("b", {"statistic": "sum"}),
        ("b", {"regressor": jc.Boosting(depth=4), "folds": 2}),
    ],
    ids=["first", "last", "sum", "boosting"],
)
def test_levels_equal_direct_sums_and_add_up(cause, options):
    change = jc.attribute_change(TABLE, counts="n", **QUESTION, **options)
    parts, is_total = change.breakdown(cause), "statistic" in options
    assert parts.index.names == ["mechanism", cause]
    for level, own in parts.groupby(level=1):
        direct = direct_shares(TABLE, CENTRED * (TABLE[cause] == level), is_total)
        if is_total:
            direct[0] = direct_shares(TABLE, TABLE.y * (TABLE[cause] == level), True)[0]
        is_zero = np.abs(direct) < 1e-12  # No later mechanism's share moves the level's own size.
        assert_within(own[~is_zero], direct[~is_zero], 0.25)
    sums = parts["estimate"].groupby(level=0, sort=False).sum()
    assert_allclose(sums, change.to_frame()["estimate"], atol=1e-9)


def test_a_levels_error_is_that_of_resampling():
    """Without the error of the pooled mean, the first cause's would be too large."""
    rng, table = np.random.default_rng(0), TABLE.copy()
    table["n"] *= 1 + 2 * table.new * (table.a == "p")

    def part():
        sides = (side.n for _, side in table.groupby("new"))
        drawn = table.assign(
            n=np.concatenate([rng.multinomial(n.sum(), n / n.sum()) for n in sides])
        )
        return direct_shares(
            drawn, (drawn.y - np.average(drawn.y, weights=drawn.n)) * (drawn.a == "p")
        )

    parts = jc.attribute_change(table, counts="n", **QUESTION).breakdown("a").xs("p", level=1)
    assert_allclose(parts["std_error"], np.std([part() for _ in range(400)], axis=0), rtol=0.12)


def test_a_number_is_cut_at_its_quantiles_and_a_graph_keeps_its_zeros():
    old, new = (each.assign(idle=0.0) for each in chain(0, 0))
    median = pd.concat([old, new]).x.quantile(0.5, interpolation="lower")
    new["y"] += new.x > median
    graph = {"m": ["x"], "y": ["m", "x"], "idle": []}
    change = jc.attribute_change(old, new, outcome="y", graph=graph)
    parts = change.breakdown("x", bins=2)
    assert list(parts.loc["y"].index) == [f"up to {median:.4g}", f"over {median:.4g}"]
    assert_near(parts.loc["y"], [0, 0.5])
    assert (parts.loc["idle", "estimate"] == 0).all() and len(change.breakdown("m")) == 4 * 5
    for name, message in [("idle", "no path"), ("xx", "no cause"), ("y", "no cause")]:
        with pytest.raises(jc.InputError, match=message):
            change.breakdown(name)


def test_only_a_sum_over_rows_has_parts():
    change = jc.attribute_change(*chain(), statistic="variance", **CHAIN, **LINEAR)
    for question in (lambda: change.breakdown("x"), change.segments):
        with pytest.raises(jc.InputError, match="no sum over rows"):
            question()


@pytest.mark.parametrize("statistic", ["mean", "sum"])
def test_a_planted_segment_comes_first_and_equals_direct_sums(statistic):
    found = jc.attribute_change(TABLE, counts="n", statistic=statistic, **QUESTION).segments()
    assert found.index[0] == "a = q, c = w" and found["uses_all_rows"].tolist() == [1, 0, 0, 0, 0]
    inside = (TABLE.a == "q") & (TABLE.c == "w")
    assert_within(found[:1], direct_shares(TABLE, TABLE.y * inside, statistic == "sum")[-1], 0.1)
    assert found["change"].iloc[0] == pytest.approx(0.25, abs=0.05)
    assert_within(found[1:], 0, 3.5)


def wide(seed, lift=0.0, rows=3000):
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, [4, 4, 2, 4], (2 * rows, 4))
    new = np.arange(2 * rows) >= rows
    y = codes[:, 0] + rng.normal(size=2 * rows) + lift * new * (codes[:, 1:] == 1).all(axis=1)
    return pd.DataFrame(codes, columns=list("abcd")).astype(str).assign(new=new, y=y)


def test_noise_makes_no_segment_look_real():
    """Estimated on the rows that chose it, the first would be past 2 errors nearly always."""
    settings = {"sample": "new", "outcome": "y", "causes": list("abcd"), **LINEAR}
    first = pd.concat(jc.attribute_change(wide(s), **settings).segments()[:1] for s in range(60))
    assert (first["p_value"] < 0.05).sum() <= 8 and not first["uses_all_rows"].any()
    change = jc.attribute_change(wide(0, lift=2), **settings)
    assert change.segments().index[0] == "b = 1, c = 1, d = 1"
    assert_near(change.segments()[:1], 2 / 32)
    assert all("," not in name for name in change.segments(2, depth=1).index)


@pytest.mark.usefixtures("x64")
def test_estimate_gives_all_of_it_in_one_program():
    table = pd.concat([TABLE, TABLE[TABLE.new == 1][:8].assign(a="z")], ignore_index=True)
    table = table.assign(w=1 + (table.c == "u"), shop=np.arange(len(table)) // 2)
    table = pd.concat(table.assign(n=table.n // 4, shop=table.shop + 100 * k) for k in range(4))
    with pytest.warns(jc.JaxcauseWarning):
        change = jc.attribute_change(
            table, counts="n", weights="w", cluster="shop", statistic="sum", **QUESTION, **LINEAR,
            graph={"c": ["a", "b"], "y": CAUSES},
        )  # fmt: skip
    codes = table.assign(**{name: pd.factorize(table[name], sort=True)[0] for name in CAUSES})
    sides = [side for _, side in codes.groupby("new")]
    samples = [core.Sample(s[CAUSES].to_numpy(float), s.y.values, s.w.values) for s in sides]
    more = {"counts": [s.n.values for s in sides], "cluster": [s.shop.values for s in sides]}
    settings = core.Settings(
        levels=(4, 2, 4), graph={2: [0, 1], 3: [0, 1, 2]}, statistic="sum", breakdown=2, segments=5,
        **LINEAR,
    )  # fmt: skip

    def run(samples, more):
        return core.estimate(jax.random.key(0), *samples, settings, **more)

    result, info = run(samples, more)
    assert_allclose(np.vstack([np.transpose(result), info.unmatched]), change.to_frame(), atol=1e-6)
    assert_allclose(np.reshape(info.breakdown, (5, -1)).T, change.breakdown("c"), atol=1e-6)
    assert_allclose(np.transpose(info.segments.shares), change.segments().iloc[:, :5], atol=1e-6)
    assert info.arrows.p_value[1, 0] < 1
    assert_lowers_for_cuda(run, samples, more)
    with jax.enable_x64(False):
        single = run(samples, more)[1].breakdown
    assert single.estimate.dtype == np.float32
    assert (np.abs(single.estimate - info.breakdown.estimate) <= 0.3 * single.std_error + 0.1).all()


def test_plots_show_the_tables_and_keep_labels_as_text():
    table = TABLE.replace({"q": "$q_{$"})
    change = jc.attribute_change(table, counts="n", **QUESTION)
    panels, ax, given = (
        change.plot_breakdown("a"),
        change.plot_segments(),
        change.plot_cause("c", "a"),
    )
    for each in panels[0], ax, given[0]:
        each.figure.savefig(io.BytesIO())
    widths = [bar.get_width() for panel in panels for bar in panel.patches]
    assert_allclose(widths, change.breakdown("a")["estimate"])
    expected = [*change.segments()["estimate"], change.to_frame().loc["y", "estimate"]]
    assert_allclose([bar.get_width() for bar in ax.patches], expected)
    sizes = table.query("new == 1 and a == 'r'").groupby("c").n.sum()
    assert given[2].get_title("left") == "a = r"
    assert_allclose(given[2].lines[1].get_xdata(), 100 * sizes / sizes.sum())
    with pytest.raises(jc.InputError, match="must come before"):
        change.plot_cause("a", given="c")


@pytest.mark.parametrize("flags", [("--breakdown", "b"), ("--segments", 5)])
def test_the_command_prints_them(command, tmp_path, flags):
    table = TABLE.replace({"s": None})
    table.to_csv(tmp_path / "cells.csv", index=False)
    status, out, err = command(
        "attribute", tmp_path / "cells.csv", "--sample", "new", "--outcome", "y", "--causes",
        "a,b,c", "--counts", "n", "--statistic", "sum", "--missing", "label", *flags,
        "--format", "csv", "--plot", tmp_path / "plot.png",
    )  # fmt: skip
    assert (status, err) == (0, "") and (tmp_path / "plot.png").stat().st_size
    change = jc.attribute_change(table, counts="n", statistic="sum", missing="label", **QUESTION)
    expected = change.breakdown("b") if "b" in flags else change.segments()
    assert_allclose(pd.read_csv(io.StringIO(out))["estimate"], expected["estimate"], atol=1e-6)
