"""`attribute_change` against planted truths, direct sums and identities."""

import jax
import networkx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcause as jc
from tests.attribution.data import (
    CHAIN,
    LINEAR,
    SATURATED,
    assert_near,
    categories,
    chain,
    mixed_weights,
    shapley_by_orders,
)
from tests.checks import count_compilations

CELLS = {"sample": "new", "outcome": "y", "causes": ["a", "b"], "weights": "w", **SATURATED}


def estimates(change):
    return change.to_frame()["estimate"].to_numpy()


def test_a_chains_shares_are_its_shifts_and_add_up():
    old, new = chain()
    change = jc.attribute_change(old, new, **CHAIN)
    frame = change.to_frame()
    assert list(frame.index) == ["x", "m", "y"]
    assert list(frame) == ["estimate", "std_error", "ci_low", "ci_high", "p_value"]
    assert_near(frame, [1, 0.5, 0])
    assert frame["estimate"].sum() == pytest.approx(new.y.mean() - old.y.mean())
    assert change.total.estimate == pytest.approx(new.y.mean() - old.y.mean())
    welch = np.sqrt(old.y.var(ddof=0) / len(old) + new.y.var(ddof=0) / len(new))
    assert change.total.std_error == pytest.approx(welch)
    assert frame.equals(jc.attribute_change(old, new, **CHAIN).to_frame())
    assert "of the change  " not in str(change) and "%" in str(change).splitlines()[6]


def test_offsetting_changes_keep_their_signs_and_get_no_percentages():
    change = jc.attribute_change(*chain(1, -1), **CHAIN, **LINEAR)
    assert_near(change.to_frame(), [1, -1, 0])
    assert not any(line.endswith("%") for line in str(change).splitlines()[4:9])


@pytest.mark.parametrize("method", ["regression", "robust"])
def test_one_linear_cause_is_oaxaca_blinder(method):
    a = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 3, 5, 7]})
    b = pd.DataFrame({"x": [1, 2, 3, 4], "y": [5, 8, 11, 14]})
    change = jc.attribute_change(
        a, b, outcome="y", causes=["x"], folds=1, decomposition="path", method=method, **LINEAR
    )
    assert_allclose(estimates(change), [2, 3.5])
    assert_allclose(change.natural_effects()["estimate"], [2, 2.5, -3, -3.5])


@pytest.mark.parametrize("method", ["robust", "regression", "reweighting"])
def test_every_method_equals_sums_over_cells(method):
    table = categories()

    def value(change):
        y, chance = mixed_weights(table, change)
        return y @ chance

    change = jc.attribute_change(table, method=method, **CELLS)
    assert_allclose(estimates(change), shapley_by_orders(value, 3), atol=1e-8)
    assert change.counterfactual((1, 0, 1)).estimate == pytest.approx(value((1, 0, 1)))
    assert change.counterfactual({"b": 1}).estimate == pytest.approx(value((0, 1, 0)))
    assert change.to_frame()["std_error"].isna().all() == (method != "robust")
    assert any("no intervals" in note for note in change.notes) == (method != "robust")


@pytest.mark.parametrize("decomposition", ["shapley", "path"])
@pytest.mark.parametrize("method", ["regression", "reweighting"])
def test_cross_fitted_shares_add_up_for_every_method(method, decomposition):
    old, new = chain()
    change = jc.attribute_change(
        old, new, **CHAIN, **LINEAR, method=method, decomposition=decomposition
    )
    assert estimates(change).sum() == pytest.approx(new.y.mean() - old.y.mean(), abs=1e-10)
    assert_allclose(estimates(change), [1, 0.5, 0], atol=0.2)


@pytest.mark.parametrize("weighted", [False, True])
def test_wage_gap_matches_the_reference(shared_file, reference, weighted):
    expected = reference[f"cps_education_region_{'weighted' if weighted else 'unweighted'}"]
    wages = pd.read_csv(shared_file("data/cps2015.csv"))
    settings = {"sample": "female", "outcome": "wage", "causes": ["education", "region"]}
    settings |= {"weights": "weight" if weighted else None, **SATURATED}
    change = jc.attribute_change(wages, **settings)
    assert_allclose(estimates(change), expected["shapley"], atol=1e-6, rtol=0)
    assert_allclose(change.to_frame()["std_error"], expected["shapley_std_error"], rtol=0.15)
    for digits, value in expected["theta"].items():
        assert change.counterfactual(list(map(int, digits))).estimate == pytest.approx(
            value, abs=1e-6
        )
    path = jc.attribute_change(wages, decomposition="path", **settings)
    assert_allclose(estimates(path), expected["path"], atol=1e-6, rtol=0)
    variance = jc.attribute_change(wages, statistic="variance", bootstrap=20, **settings)
    assert_allclose(estimates(variance), expected["variance_shapley"], atol=1e-6, rtol=0)


def test_weights_act_like_repeated_rows():
    old, new = (s.assign(w=np.arange(len(s)) % 3) for s in chain(rows=700))
    weighted = jc.attribute_change(old, new, weights="w", folds=1, **CHAIN, **LINEAR)
    repeated = (s.loc[s.index.repeat(s.w)] for s in (old, new))
    assert_allclose(
        estimates(weighted),
        estimates(jc.attribute_change(*repeated, folds=1, **CHAIN, **LINEAR)),
        atol=1e-8,
    )


def test_two_surveys_may_scale_their_weights_differently():
    old, new = chain()
    plain = jc.attribute_change(old, new, **CHAIN, **LINEAR)
    scaled = jc.attribute_change(
        old.assign(w=1e5), new.assign(w=0.1), weights="w", **CHAIN, **LINEAR
    )
    assert_allclose(scaled.to_frame(), plain.to_frame(), atol=1e-8)


def test_copies_in_one_cluster_add_no_information():
    old, new = (s.assign(id=np.arange(len(s)) + 10_000 * t) for t, s in enumerate(chain(rows=1000)))
    single = jc.attribute_change(old, new, **CHAIN, **LINEAR).to_frame()
    copies = (pd.concat([s, s]) for s in (old, new))
    doubled = jc.attribute_change(*copies, cluster="id", **CHAIN, **LINEAR).to_frame()
    assert_allclose(doubled, single, atol=1e-8)


def test_clusters_across_samples_give_the_paired_error():
    old, _ = chain()
    new = old.assign(y=old.y + np.random.default_rng(1).normal(0.2, 0.1, len(old)))
    change = jc.attribute_change(
        old.reset_index(), new.reset_index(), cluster="index", **CHAIN, **LINEAR
    )
    assert change.total.std_error == pytest.approx((new.y - old.y).std(ddof=0) / len(old) ** 0.5)
    assert_near(change.to_frame().loc[["y"]], 0.2)


@pytest.mark.parametrize("multiplier", ["gaussian", "bayesian"])
def test_bootstrap_agrees_with_the_scores_and_bands_are_wider(multiplier):
    scored = jc.attribute_change(*chain(), **CHAIN, **LINEAR)
    drawn = jc.attribute_change(*chain(), **CHAIN, **LINEAR, bootstrap=2000, multiplier=multiplier)
    assert_allclose(drawn.to_frame()["std_error"], scored.to_frame()["std_error"], rtol=0.06)
    for change in (scored, drawn):
        band = change.to_frame(simultaneous=True)
        width = (band["ci_high"] - band["estimate"]) / band["std_error"]
        assert width.between(2.1, 2.55).all()  # Bonferroni's is 2.39.


def test_row_order_labels_and_units_do_not_matter():
    old, new = (
        s.assign(m=pd.cut(s.m, [-99, -0.5, 0.5, 99], labels=list("abc")).astype(str))
        for s in chain(0.3, 0.2)
    )
    expected = jc.attribute_change(old, new, **CHAIN).to_frame()

    def disguised(s):
        renamed = s.m.map({"a": "z", "b": "k", "c": "NA"})
        return s.assign(x=1e9 + 1e3 * s.x, m=renamed, y=100 * s.y - 5e6).sample(
            frac=1, random_state=0
        )

    found = jc.attribute_change(disguised(old), disguised(new), **CHAIN).to_frame()
    assert_allclose(found.iloc[:, :4] / 100, expected.iloc[:, :4], atol=1e-6)


def test_a_block_with_a_redundant_column_is_still_one_cause():
    old, new = (s.assign(twice=2 * s.x + 1, flat=7.0) for s in chain())
    plain = jc.attribute_change(old, new, folds=1, **CHAIN, **LINEAR)
    causes = {"size": ["x", "twice", "flat"], "m": "m"}
    blocked = jc.attribute_change(old, new, outcome="y", causes=causes, folds=1, **LINEAR)
    assert list(blocked.to_frame().index) == ["size", "m", "y"]
    assert_allclose(blocked.to_frame(), plain.to_frame(), atol=1e-7)


def test_an_empty_cell_is_predicted_from_its_row_and_column():
    table = categories()
    table["y"] = table.a.map({"low": 0, "mid": 1, "top": 5}) + table.b.map({"p": 0, "q": 2, "r": 3})
    table = table[~((table.new == 0) & (table.a == "top") & (table.b == "r"))]
    with pytest.warns(jc.OverlapWarning, match="a = top, b = r"):
        change = jc.attribute_change(table, **CELLS)
    assert change.to_frame().loc["y", "estimate"] == pytest.approx(0, abs=0.01)
    assert change.unmatched["rows"].tolist() == [((table.a == "top") & (table.b == "r")).sum()]


def test_a_graph_orders_causes_and_zeroes_what_cannot_matter():
    old, new = (s.assign(echo=s.y + t, idle=np.nan) for t, s in enumerate(chain()))
    graph = {"y": ["m"], "echo": ["y"], "m": ["x"], "idle": ["x"]}
    frame = jc.attribute_change(old, new, outcome="y", graph=graph, **LINEAR).to_frame()
    assert_near(frame.loc[["x", "m", "y"]], [1, 0.5, 0])
    assert (frame.loc[["echo", "idle"], ["estimate", "std_error"]] == 0).all(axis=None)
    digraph = networkx.DiGraph([(p, child) for child, parents in graph.items() for p in parents])
    again = jc.attribute_change(old, new, outcome="y", graph=digraph, **LINEAR).to_frame()
    assert_allclose(again.loc[frame.index], frame)


def confounded(rows=30_000):
    """w drives the sample, with quadratic log odds, and the outcome, through its square."""
    rng = np.random.default_rng(0)
    w = rng.uniform(-2, 2, rows)
    new = rng.random(rows) < 1 / (1 + np.exp(0.8 - 0.5 * w**2 - 0.3 * w))
    x = 0.5 * w + 0.4 * new + rng.normal(size=rows)
    y = x + w**2 + 0.3 * new + rng.normal(size=rows)
    return pd.DataFrame({"w": w, "new": new, "x": x, "y": y})


@pytest.mark.parametrize(
    ("regressor", "classifier"),
    [("linear", "quadratic"), ("quadratic", "linear"), ("auto", "auto")],
)
def test_covariates_are_adjusted_for_when_either_nuisance_is_wrong(regressor, classifier):
    settings = {"sample": "new", "outcome": "y", "causes": "x", "covariates": "w"}
    change = jc.attribute_change(
        confounded(), regressor=regressor, classifier=classifier, **settings
    )
    assert_near(change.to_frame(), [0.4, 0.3])
    assert change.total.estimate == pytest.approx(estimates(change).sum())
    assert abs(change.old.estimate - 4 / 3) < 3.5 * change.old.std_error
    assert jc.attribute_change(confounded(), **settings, **LINEAR).total.estimate > 1.2


def test_nearby_sizes_compile_once_and_settings_are_untouched():
    jc.attribute_change(*chain(rows=2000), **CHAIN, **LINEAR)
    before = dict(jax.config.values)
    with count_compilations() as compiled:
        for rows in (1950, 2001, 2100):
            old, new = chain(rows=rows)
            jc.attribute_change(old, new[:-7], clip=rows / 1e7, seed=rows, **CHAIN, **LINEAR)
    assert not compiled
    assert dict(jax.config.values) == before and not jax.config.jax_enable_x64
