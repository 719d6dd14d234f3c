"""Absorbed effects and two-way clusters, against dummies, statsmodels and pyfixest."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxcause as jc
from tests.effects.common import TERMS, assert_same, fit

FACTORS, DUMMIES = ["shop", "week"], f"{TERMS} + C(shop) + C(week)"
POISSON = {"family": "poisson", "exposure": "days"}


@pytest.fixture
def panel(trial):
    week = np.random.default_rng(1).integers(0, 35, len(trial))
    shop = trial["shop"].where(trial.groupby("shop")["y"].transform("size") > 1, 0)  # No singleton.
    return trial.assign(week=week, shop=shop, y=trial["y"] + np.sin(shop) + week / 10)


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y + spend", {"weights": "w", "counts": "n"}),
        ("y", {"cov": "classical", "offset": "days"}),
        ("visits", POISSON),
    ],
)
def test_every_question_equals_that_with_dummies(panel, outcome, options):
    absorbed = fit(panel, outcome, absorb=FACTORS, **options)
    written = fit(panel, outcome, DUMMIES, **options)
    for ask in (
        lambda model: model.effect(),
        lambda model: model.baseline("region"),
        lambda model: model.effect("region", relative=True, at={"x": 1}),
        lambda model: model.effect(population=True, treated=True),
    ):
        assert_same(ask(absorbed), ask(written), rtol=1e-6)
    assert absorbed.r_squared == pytest.approx(written.r_squared)
    assert absorbed.residual_sd == pytest.approx(written.residual_sd)


def test_cr2_counts_the_leverage_of_levels_that_span_clusters(panel):
    absorbed, written = (
        fit(panel, absorb=FACTORS, cluster="shop"),
        fit(panel, "y", DUMMIES, cluster="shop"),
    )
    assert_allclose(absorbed.effect("region"), written.effect("region"), rtol=1e-7)
    with pytest.warns(jc.AssumptionWarning, match="no error is given"):
        assert absorbed.baseline()["std_error"].isna().all()


def test_one_treated_state_has_no_error():
    data = pd.DataFrame(np.indices((400, 4)).reshape(2, -1).T, columns=["state", "year"])
    data["arm"] = (data["state"] == 0) & (data["year"] > 1)
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    with pytest.warns(jc.AssumptionWarning):
        model = fit(data, terms="arm", absorb=["state", "year"], cluster="state")
        assert model.effect()["p_value"].isna().all()


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("cluster", [None, ["unit"], ["shop"], ["unit", "week"]])
@pytest.mark.parametrize("outcome", ["y", "visits"])
def test_singletons_and_levels_without_events_as_in_pyfixest(panel, outcome, cluster):
    pyfixest = pytest.importorskip("pyfixest", reason="the bench extra has pyfixest")
    data = panel.assign(unit=np.random.default_rng(2).integers(0, 250, len(panel)))
    vcov = "HC1" if cluster is None else {"CRV1": "+".join(cluster)}
    formula, demeaner = (
        f"{outcome} ~ arm * x | unit + week + n",
        pyfixest.MapDemeaner(fixef_tol=1e-12),
    )
    if outcome == "y":
        options = {"weights": "w"}
        peer = pyfixest.feols(formula, data, vcov, demeaner=demeaner, **options)
    else:
        options = {"family": "poisson"}
        peer = pyfixest.fepois(formula, data, vcov, demeaner=demeaner, iwls_tol=1e-13)
    absorb = ["unit", "week", "n"]
    model = fit(data, outcome, "arm * x", absorb=absorb, cluster=cluster, cov="HC1", **options)
    table = model.coefficients().loc[peer.coef().index]
    assert_allclose(table[["estimate", "std_error"]].T, [peer.coef(), peer.se()], rtol=1e-6)
    assert "alone in a level" in repr(model)
    if outcome == "y":
        assert_allclose(table["p_value"], peer.pvalue(), rtol=1e-6)


def test_a_level_without_events_has_a_mean_of_zero(panel):
    data = panel.assign(visits=panel["visits"] * (panel["shop"] > 4))
    model = fit(data, "visits", absorb=FACTORS, **POISSON)
    rest = fit(data.query("shop > 4"), "visits", absorb=FACTORS, **POISSON)
    share = (data["shop"] > 4).mean()
    assert_same(model.effect(), rest.effect() * share, rtol=1e-6)
    with pytest.raises(jc.InputError, match="without events"):
        model.baseline(scale="link")


def test_two_way_clusters_add_and_subtract(panel):
    """statsmodels corrects each of the three sandwiches by its own count, so compare without."""
    groups = {"groups": panel[FACTORS].to_numpy(), "use_correction": False}
    peer = smf.ols(f"y ~ {TERMS}", panel).fit(cov_type="cluster", cov_kwds=groups)
    model, terms = fit([panel[:250], panel[250:]], cluster=FACTORS, cov="HC0"), peer.params.index
    assert_allclose(model.covariance().loc[terms, terms], peer.cov_params(), atol=1e-12)
    default = fit(panel, cluster=FACTORS).effect()
    factor = np.sqrt(35 / 34 * 599 / 588)
    assert_allclose(default["std_error"], factor * model.effect()["std_error"])
    assert (default["df"] == 34).all()


def test_a_negative_two_way_variance_is_withheld():
    """Residuals in a chessboard cancel in every row and column, which leaves minus the cells'."""
    a, b = np.indices((32, 32)).reshape(2, -1)
    data = pd.DataFrame({"a": a, "b": b, "arm": a < 16, "y": (a < 16) + (-1.0) ** (a + b)})
    with pytest.warns(jc.AssumptionWarning, match="negative variance"):
        assert fit(data, terms="arm", cluster=["a", "b"]).effect()["std_error"].isna().all()


def test_what_the_levels_explain_is_named(panel):
    data = panel.assign(size=np.sin(panel["shop"]) + 2010 + panel["week"] ** 0.5)
    with pytest.warns(jc.IdentificationWarning, match="absorbed levels: 'size'"):
        model = fit([data[:250], data[250:]], terms=f"{TERMS} + size", absorb=FACTORS)
    assert_same(model.effect(), fit(panel, absorb=FACTORS).effect(), rtol=1e-7)
    with pytest.warns(jc.IdentificationWarning):
        table = fit(data.assign(arm=data["shop"] % 2), terms="arm", absorb=FACTORS).effect()
    assert table.isna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absorb": "arm"}, "names the treatment"),
        ({"absorb": "shops"}, "shops"),
        ({"absorb": "shop", "family": "binomial"}, "absorb= does not go with family"),
        ({"absorb": "shop", "penalty": "ridge"}, "absorb= does not go with penalty"),
        ({"absorb": "shop", "cov": "HC3"}, "absorb= hides"),
        ({"absorb": "x"}, "nothing to estimate the noise"),
        ({"cluster": ["shop", "week"], "cov": "CR2"}, "no two-way"),
        ({"cluster": ["shop", "week", "n"]}, "one column or two"),
    ],
)
def test_what_cannot_work_is_refused_by_name(panel, options, message):
    with pytest.raises(jc.InputError, match=message):
        fit(panel, **options)
