"""What the data cannot say: lone categories, blanks, poor overlap, wrong graphs and the seed."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcause as jc
from tests.attribution.cells import QUESTION, assert_within, direct_shares, summary_table
from tests.attribution.data import CHAIN, LINEAR, SATURATED, assert_near, categories, chain

TABLE = summary_table()


def with_launch():
    """A product is new, and once it is set apart a channel is old only."""
    extra = pd.DataFrame(
        [("z", "s", "y", 1, 1, 900), ("z", "t", "u", 1, 0, 300), ("p", "s", "y", 0, 0, 200)],
        columns=TABLE.columns,
    )
    return pd.concat([TABLE, extra], ignore_index=True)


@pytest.mark.parametrize("statistic", ["mean", "sum"])
def test_lone_categories_are_set_apart_and_the_rest_is_as_without_them(statistic):
    table = with_launch()
    with pytest.warns(jc.OverlapWarning, match=r"a = z \(1,200 rows.*1,400 rows went to \(unm"):
        change = jc.attribute_change(table, counts="n", statistic=statistic, **QUESTION)
    frame = change.to_frame()
    assert_within(frame[:-1], direct_shares(TABLE, TABLE.y, statistic == "sum"), 0.1)
    sums, sizes = ((table.n * y).groupby(table.new).sum() for y in (table.y, 1))
    observed = np.diff(sums if statistic == "sum" else sums / sizes)[0]
    assert [frame["estimate"].sum(), change.total.estimate] == pytest.approx([observed] * 2)
    assert frame.index[-1] == change.to_frame(simultaneous=True).index[-1] == "(unmatched)"
    parts = change.breakdown("a")["estimate"]
    assert_allclose(parts.groupby(level=0, sort=False).sum(), frame["estimate"], atol=1e-8)
    if statistic == "sum":  # Each of the new sample's rows is or is not one of those 900 events.
        assert parts["(unmatched)", "z"] == pytest.approx(900) and parts["(unmatched)", "q"] == 0
        assert frame["std_error"].iloc[-1] == pytest.approx((900 * (1 - 900 / sizes[1])) ** 0.5)


@pytest.mark.parametrize(
    ("statistic", "direct"),
    [
        ("variance", np.var),
        (jc.Quantile(0.9), lambda y: np.quantile(y, 0.9, method="inverted_cdf")),
    ],
)
def test_any_statistic_has_an_unmatched_share(statistic, direct):
    rows = categories()
    table = pd.concat([rows, rows[rows.new == 1][:150].assign(a="z", y=lambda t: t.y + 20)])
    settings = {"sample": "new", "outcome": "y", "causes": ["a", "b"], **SATURATED}
    with pytest.warns(jc.OverlapWarning, match="unmatched"):
        change = jc.attribute_change(table, statistic=statistic, **settings)
    expected = direct(table.y[table.new == 1]) - direct(rows.y[rows.new == 1])
    assert change.to_frame()["estimate"].iloc[-1] == pytest.approx(expected, rel=1e-6)
    assert change.to_frame()["estimate"].sum() == pytest.approx(change.total.estimate)
    assert 0 < change.to_frame()["std_error"].iloc[-1] < expected / 3


def test_extrapolating_is_a_choice_and_nothing_in_common_is_refused():
    with pytest.warns(jc.OverlapWarning, match="a = z.*rests on extrapolation"):
        change = jc.attribute_change(with_launch(), counts="n", unmatched="extrapolate", **QUESTION)
    assert list(change.to_frame().index) == ["a", "b", "c", "y"]
    with pytest.raises(jc.InputError, match=r'b = 1 .*unmatched="extrapolate"'):
        jc.attribute_change(TABLE.assign(b=TABLE.new.astype(str)), counts="n", **QUESTION)


def with_blanks(kind):
    """A tenth of the old rows and three tenths of the new lack x, and their outcome is 5 lower."""
    rng = np.random.default_rng(0)
    for share, each in zip((0.1, 0.3), chain(0, 0), strict=True):
        is_blank = rng.random(2000) < share
        x = {"number": each.x, "flag": each.x > 0, "label": np.sign(each.x).astype(str)}[kind]
        yield each.assign(x=x.mask(is_blank), y=each.y - 5 * is_blank)


@pytest.mark.parametrize("kind", ["number", "flag", "label"])
def test_a_blank_cause_can_be_a_level(kind):
    change = jc.attribute_change(*with_blanks(kind), missing="label", **CHAIN, **LINEAR)
    assert_near(change.to_frame(), [-1, 0, 0])
    assert change.num_rows == 4000 and change.breakdown("x").loc["x"].index[-1] == "(blank)"
    assert_near(change.breakdown("x").loc["x"][-1:], 0.2 * (-5 + 1))
    change.plot_causes()


def test_the_warning_says_when_dropping_rows_moves_the_change():
    old, new = with_blanks("number")
    whole, kept = (b.y.mean() - a.y.mean() for a, b in ((old, new), (old.dropna(), new.dropna())))
    with pytest.warns(jc.MissingValuesWarning, match=f'{whole:.4g} to {kept:.4g}.*missing="label"'):
        jc.attribute_change(old, new, **CHAIN, **LINEAR)
    old, new = chain(0, 0)
    with pytest.warns(jc.MissingValuesWarning) as caught:
        jc.attribute_change(old, new.assign(x=new.x.mask(new.index < 9)), **CHAIN, **LINEAR)
    assert "label" not in str(caught[0].message)


def test_a_cause_that_was_not_recorded_before_leaves_nothing_to_compare():
    old, new = chain()
    with pytest.raises(jc.InputError, match=r"x = \(blank\)"):
        jc.attribute_change(old.assign(x=np.nan), new.assign(x="a"), missing="label", **CHAIN)


@pytest.mark.filterwarnings("ignore::jaxcause.errors.OverlapWarning")
def test_intervals_widen_and_then_go_as_overlap_shrinks():
    """A line is fitted to a curve, and nothing corrects it where the samples do not meet."""

    def fitted(shift):
        old, new = (s.assign(y=np.abs(s.x) + 0.1 * (s.y - s.m)) for s in chain(shift, 0))
        return jc.attribute_change(old, new, **CHAIN, **LINEAR)

    for shift in (2, 2.5):
        change = fitted(shift)
        assert change.to_frame().loc["y", "p_value"] > 0.05 and "widens" in " ".join(change.notes)
    change = fitted(5)
    assert change.to_frame()["std_error"].isna().all() and "no intervals" in " ".join(change.notes)
    assert np.isnan(change.counterfactual((1, 0, 0)).std_error)
    assert change.counterfactual((1, 1, 1)).std_error == pytest.approx(change.new.std_error)
    bands = change.distribution().to_frame()["std_error"].groupby(level=0, sort=False).count()
    assert (bands > 0).tolist() == [True, True, False]
    with pytest.warns(jc.OverlapWarning, match="no interval for"):
        change.breakdown("x")


def forked(seed, arrow=0.0):
    """x drives a category and a number, both through curves, and they drive y."""
    rng = np.random.default_rng(seed)
    for shift in (0, 0.3):
        x = rng.normal(shift, 1, 2000)
        kind = (np.abs(x) + rng.normal(size=2000) > 1).astype(int) + (rng.random(2000) < 0.1)
        m = x**2 + (1 + np.abs(x)) * rng.normal(size=2000) + arrow * kind
        y = np.tanh(m) + kind + rng.normal(size=2000)
        yield pd.DataFrame({"x": x, "kind": kind.astype(str), "m": m, "y": y})


def accusations(samples, graph, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jc.attribute_change(*samples, outcome="y", graph=graph, **LINEAR, **options)
    return [str(each.message) for each in caught if each.category is jc.AssumptionWarning]


def test_only_a_wrong_graph_is_accused():
    graph = {"kind": ["x"], "m": ["x"], "y": ["kind", "m"]}
    assert sum(len(accusations(forked(seed), graph)) for seed in range(40)) <= 2
    (said,) = accusations(forked(0, arrow=0.6), graph)
    assert "'kind' -> 'm'" in said and "'x' -> 'y'" not in said


def test_a_cause_wrongly_cut_off_is_named_and_clusters_and_counts_are_heeded():
    (said,) = accusations(chain(), {"m": ["x"], "y": ["x"]})
    assert "'m' -> 'y'" in said
    graph = {"m": ["x"], "y": ["m"]}
    few = [each.reset_index().assign(n=100) for each in chain(0.2, 0, rows=200)]
    assert accusations(few, graph, counts="n")
    assert not accusations(few, graph, counts="n", cluster="index")


@pytest.mark.parametrize("is_number", [False, True])
def test_the_seed_hardly_moves_an_idle_causes_share(is_number):
    rng = np.random.default_rng(0)
    product, idle = rng.integers(0, 30, 3000), rng.normal(size=3000)
    table = pd.DataFrame(
        {"new": np.arange(3000) % 2, "product": product.astype(str)}
        | {"idle": idle if is_number else idle > 0, "y": np.sin(product) + rng.normal(size=3000)}
    )
    settings = {"sample": "new", "outcome": "y", "causes": ["product", "idle"]}
    runs = [jc.attribute_change(table, seed=seed, **settings).to_frame() for seed in range(20)]
    shares = pd.DataFrame(run.loc["idle"] for run in runs)
    assert 0 < shares["estimate"].std() < 0.3 * shares["std_error"].mean()
