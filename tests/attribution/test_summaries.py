"""Tables of counts, and totals."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binom, chisquare

import jaxcause as jc
from jaxcause.core.attribution import copies
from tests.attribution.cells import QUESTION, assert_within, direct_shares, expanded, summary_table
from tests.attribution.data import CHAIN, LINEAR, assert_near, chain, shapley_by_orders

TABLE = summary_table()


@pytest.mark.parametrize("statistic", ["mean", "sum"])
def test_counts_and_their_rows_both_equal_direct_sums(statistic):
    direct = direct_shares(TABLE, TABLE.y, statistic == "sum")
    cells = jc.attribute_change(TABLE, counts="n", statistic=statistic, **QUESTION)
    rows = jc.attribute_change(expanded(TABLE), statistic=statistic, **QUESTION)
    for change in cells, rows:
        assert_within(change.to_frame(), direct, 0.1)
    assert_allclose(cells.to_frame()["std_error"], rows.to_frame()["std_error"], rtol=0.03)
    assert_allclose(cells.overlap.iloc[:, 1:3], rows.overlap.iloc[:, 1:3], rtol=0.01)
    assert cells.num_rows == rows.num_rows == 46_000 and "20,000 rows" in str(cells)


def counted_chain():
    rng = np.random.default_rng(1)
    return [
        each.assign(n=rng.integers(0, 6, 300), w=rng.uniform(0.5, 2, 300), shop=each.index % 60)
        for each in chain(0.4, 0.2, rows=300)
    ]


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"weights": "w", "statistic": "sum"}, 1e-6),
        ({"weights": "w", "cluster": "shop", "graph": {"m": ["x"], "y": ["m", "x"]}}, 1e-6),
        ({"statistic": jc.Quantile(0.7), "bootstrap": 2000}, 0.08),  # The draws differ.
    ],
    ids=["weighted sum", "clusters", "quantile"],
)
def test_without_folds_counts_are_their_rows_exactly(options, tolerance):
    cells, settings = counted_chain(), {**CHAIN, **LINEAR, "folds": 1, **options}
    found = jc.attribute_change(*cells, counts="n", **settings).to_frame()
    rows = jc.attribute_change(*map(expanded, cells), **settings).to_frame()
    assert_allclose(found["estimate"], rows["estimate"], rtol=1e-6)
    assert_allclose(found["std_error"], rows["std_error"], rtol=tolerance)


@pytest.mark.parametrize(
    "options", [{"regressor": "boosting", "classifier": "ridge"}, {"split": (0.5, 0, 0.5)}]
)
def test_a_few_large_cells_serve_any_learner_and_a_split(options):
    cells = pd.DataFrame(
        {"t": [0] * 4 + [1] * 4, "a": list("ppqq") * 2, "y": [1, 0] * 4}
        | {"n": [24_000, 36_000, 4000, 36_000, 16_000, 24_000, 6000, 54_000]}
    )
    change = jc.attribute_change(cells, sample="t", outcome="y", causes="a", counts="n", **options)
    assert_near(change.to_frame(), [-0.06, 0])
    assert (change.to_frame()["std_error"] < 0.003).all()


def test_a_large_table_of_counts_has_two_folds_and_ignores_its_order():
    old, new = (each.assign(n=1 + each.index % 3) for each in chain(rows=8000))
    change = jc.attribute_change(old, new, counts="n", **CHAIN, **LINEAR)
    assert "2-fold" in str(change)
    assert_near(change.to_frame(), [1, 0.5, 0], errors=5)  # The copies are not new draws.
    again = jc.attribute_change(old[::-1], new[::-1], counts="n", **CHAIN, **LINEAR)
    assert_allclose(again.to_frame(), change.to_frame(), atol=1e-9)


def test_copies_are_all_dealt_evenly_or_binomially():
    counts = np.tile(np.array([1, 7, 400], np.float32), 4000)
    even = np.asarray(copies.in_turn(counts, np.arange(len(counts)), 5))
    drawn = np.asarray(
        copies.at_random(jax.random.key(0), counts, np.arange(len(counts)), (0.2, 0.3, 0.5))
    )
    for held in even, drawn:
        assert_array_equal(held.sum(axis=0), counts)
    assert np.ptp(even, axis=0).max() == 1 and np.ptp(even.sum(axis=1)) <= 1
    seen = np.bincount(np.minimum(drawn[1, 1::3], 5).astype(int))
    expected = np.append(binom.pmf(range(5), 7, 0.3), binom.sf(4, 7, 0.3))
    assert chisquare(seen, 4000 * expected).pvalue > 1e-3
    assert drawn[0, 2::3].std() == pytest.approx(8, rel=0.05)


@pytest.mark.parametrize(
    ("value", "message"), [(0.5, "whole numbers.*weights="), (-1, "negative"), (1e20, "more than")]
)
def test_bad_counts_are_refused(value, message):
    with pytest.raises(jc.InputError, match=message):
        jc.attribute_change(TABLE.assign(n=[value, *TABLE.n[1:]]), counts="n", **QUESTION)


@pytest.mark.parametrize("options", [{}, {"method": "regression"}, {"regressor": "ridge"}])
def test_a_total_is_the_game_of_size_times_mean(options):
    old, new = chain(0.5, 0.3, 0.2, rows=700)
    settings = {**CHAIN, **LINEAR, **options}
    means = jc.attribute_change(old[:500], new, **settings)
    total = jc.attribute_change(old[:500], new, statistic="sum", **settings)
    values = {c: means.counterfactual(c).estimate for c in np.ndindex(2, 2, 2)}
    direct = shapley_by_orders(lambda c: (500, 700)[c[0]] * values[c[1:]], 4)
    frame = total.to_frame()
    assert list(frame.index) == ["(volume)", "x", "m", "y"]
    # Regression alone misses the samples' own means a little, and spreads that evenly.
    assert_allclose(frame["estimate"], direct, atol=1 if "method" in options else 1e-6)
    assert frame["estimate"].sum() == pytest.approx(new.y.sum() - old.y[:500].sum())
    assert total.counterfactual({"(volume)": 1, "m": 1}).estimate == pytest.approx(
        700 * values[0, 1, 0]
    )


def test_samples_of_one_size_have_no_share_for_volume():
    change = jc.attribute_change(*chain(), statistic="sum", decomposition="path", **CHAIN, **LINEAR)
    for rows in change.to_frame()[:1], change.breakdown("x").loc["(volume)"]:
        assert (rows["estimate"] == 0).all() and (rows["p_value"] == 1).all()


def test_a_totals_error_counts_what_each_cluster_brings():
    rng = np.random.default_rng(0)
    old, new = (s.assign(y=s.y + 10, shop=rng.integers(0, 80, 2000)) for s in chain(0.3, 0))
    change = jc.attribute_change(
        old, new, statistic="sum", cluster="shop", decomposition="path", **CHAIN, **LINEAR
    )
    moved = new.groupby("shop").y.sum() - old.groupby("shop").y.sum()
    assert change.total.std_error == pytest.approx(moved.std(ddof=0) * 80**0.5)
    assert change.to_frame().loc["(volume)", "estimate"] == pytest.approx(0, abs=1e-6)


def test_a_table_too_large_to_saturate_says_so():
    cells = pd.MultiIndex.from_product([(0, 1), (0, 1), range(20), range(20)], names=list("tyab"))
    table = cells.to_frame(index=False).astype({"a": str, "b": str}).assign(n=50)
    change = jc.attribute_change(table, sample="t", outcome="y", causes=["a", "b"], counts="n")
    assert "more cells" in change.notes[-1]
    assert "more cells" not in str(jc.attribute_change(TABLE, counts="n", **QUESTION))
