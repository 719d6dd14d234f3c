import itertools

import numpy as np
import pandas as pd
import pytest

import jaxcause as jc
from tests.noisy_or.rows import CAUSES, exact_table, survey


@pytest.fixture(scope="module")
def exact():
    return jc.fit_noisy_or(exact_table(), "bought", CAUSES, trials="n")


def test_predictions(exact):
    data = exact_table().set_axis(list("wxyz"))
    expected = pd.Series([0.1, 0.82, 0.55, 0.91], data.index, name="probability")
    pd.testing.assert_series_equal(exact.predict(data), expected)
    assert exact.predict({"tv": 1, "web": 0}).item() == pytest.approx(0.82)
    with pytest.warns(jc.MissingValuesWarning):
        found = exact.predict(data.assign(tv=[0, None, 0, 1]))
    np.testing.assert_allclose(found, [0.1, np.nan, 0.55, 0.91])


def test_diagnosis_explains_away(exact):
    alone = 0.1 * (0.9 * 0.82 + 0.1 * 0.91) / (1 - 0.9 * 0.92 * 0.95)
    assert exact.diagnose({"bought": 1}, {"tv": 0.1, "web": 0.1})["tv"] == pytest.approx(alone)
    assert alone == pytest.approx(0.388, abs=5e-4)
    assert exact.diagnose({"web": 1}, 0.1)["tv"] == pytest.approx(0.155, abs=5e-4)


@pytest.mark.parametrize("evidence", [{}, {"bought": 0}, {"tv": 1}, {"region": "c", "bought": 0}])
def test_diagnosis_matches_enumeration(evidence):
    data = survey(tv=0.5, web=0.3, b=0.4)
    data["region"] = np.where(data.pop("b"), np.resize(["b", "c"], len(data)), "a")
    fit = jc.fit_noisy_or(data, "bought", [*CAUSES, "region"])
    regions = {"a": 0.5, "b": 0.2, "c": 0.3}
    worlds = pd.DataFrame(itertools.product((0, 1), (0, 1), regions), columns=[*CAUSES, "region"])
    web = data["web"].mean()
    chance = np.where(worlds["tv"], 0.2, 0.8) * np.where(worlds["web"], web, 1 - web)
    chance *= worlds["region"].map(regions)
    chance *= fit.predict(worlds) if evidence.get("bought", 1) else 1 - fit.predict(worlds)
    for name in evidence.keys() - {"bought"}:
        chance *= worlds[name] == evidence[name]
    expected = chance @ pd.get_dummies(worlds).astype(float) / chance.sum()
    np.testing.assert_allclose(fit.diagnose(evidence, {"tv": 0.2, "region": regions}), expected)


def test_shares_follow_the_logarithms(exact):
    logs = np.log([0.9, 0.2, 0.5])
    np.testing.assert_allclose(exact.shares(exact_table()).iloc[3], 0.91 * logs / logs.sum())
    np.testing.assert_allclose(exact.fired(exact_table()).iloc[1], [0.1 / 0.82, 0.8 / 0.82, 0])


@pytest.mark.parametrize("method", ["likelihood", "ols", "ridge", "constrained"])
@pytest.mark.parametrize("strongest", [0.7, 1.0])
def test_shares_add_up(method, strongest):
    data = survey(1, a=0.3, b=0.0, c=strongest)
    fit = jc.fit_noisy_or(data, "bought", list("abc"), method=method)
    assert list(fit.shares().sum()[:2]) == pytest.approx([1, data["bought"].sum()])
    np.testing.assert_allclose(fit.shares(data).sum(axis=1), fit.predict(data))


@pytest.mark.parametrize("rates", [[0.1, 0.82, 0.55, 0.91], [0.1, 1, 0.55, 1]])
def test_removable_events_are_those_lost_without_the_cause(rates):
    table = exact_table().assign(bought=1e6 * np.array(rates))
    fit = jc.fit_noisy_or(table, "bought", CAUSES, trials="n")
    for cause in CAUSES:
        lost = 1e6 * (fit.predict(table) - fit.predict(table.assign(**{cause: 0}))).sum()
        assert fit.shares().loc[cause, "removable"] == pytest.approx(lost)


@pytest.mark.parametrize(
    ("evidence", "priors", "message"),
    [
        ({"tvv": 1}, None, "Did you mean 'tv'"),
        ({"tv": 2}, None, "must be 0 or 1"),
        (["tv"], None, "must be a dict"),
        ({}, {"tv": 1.5}, "prior of 'tv'"),
    ],
)
def test_bad_evidence_is_explained(exact, evidence, priors, message):
    with pytest.raises(jc.InputError, match=message):
        exact.diagnose(evidence, priors)


def test_impossible_evidence_is_refused():
    fit = jc.fit_noisy_or(survey(background=0, tv=1.0, web=0.5), "bought", CAUSES)
    for evidence in ({"tv": 0, "web": 0}, {"tv": 1, "bought": 0}):
        with pytest.raises(jc.InputError, match="cannot happen"):
            fit.diagnose(evidence)
    assert fit.diagnose({"bought": 0})["tv"] == 0
