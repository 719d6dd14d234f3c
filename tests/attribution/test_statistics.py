import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import wasserstein_distance

import jaxcause as jc
from tests.attribution.data import SATURATED, categories, mixed_weights, shapley_by_orders

CELLS = {"sample": "new", "outcome": "y", "causes": ["a", "b"], "weights": "w", **SATURATED}
TABLE = categories()


def distance_from_old(y, chance):
    old_y, old_chance = mixed_weights(TABLE, (0, 0, 0))
    return wasserstein_distance(y, old_y, chance, old_chance)


@pytest.mark.parametrize(
    ("statistic", "direct", "tolerance"),
    [
        ("variance", lambda y, p: p @ (y - p @ y) ** 2, 1e-7),
        (jc.Cdf(3), lambda y, p: p @ (y <= 3), 1e-7),
        (np.log1p, lambda y, p: p @ np.log1p(y), 1e-7),
        # These two interpolate on a grid; their standard errors are above 0.05.
        (
            jc.Quantile(0.8),
            lambda y, p: np.quantile(y, 0.8, weights=p, method="inverted_cdf"),
            0.03,
        ),
        ("wasserstein", distance_from_old, 0.003),
    ],
)
def test_statistics_equal_sums_over_cells(statistic, direct, tolerance):
    def value(change):
        return direct(*mixed_weights(TABLE, change))

    change = jc.attribute_change(TABLE, statistic=statistic, **CELLS)
    frame = change.to_frame()
    assert_allclose(frame["estimate"], shapley_by_orders(value, 3), atol=tolerance)
    assert frame["estimate"].sum() == pytest.approx(change.total.estimate)
    assert change.counterfactual((1, 1, 0)).estimate == pytest.approx(
        value((1, 1, 0)), abs=2 * tolerance
    )
    assert (frame["std_error"] > 0).all()


def test_the_variances_error_is_that_of_the_delta_method():
    change = jc.attribute_change(TABLE.assign(w=1), statistic="variance", **CELLS)
    y = TABLE.y[TABLE.new == 0]
    expected = ((y - y.mean()) ** 2).std() / len(y) ** 0.5
    assert change.old.std_error == pytest.approx(expected, rel=0.1)


def test_a_discrete_outcomes_quantiles_are_exact():
    counts = TABLE.assign(y=TABLE.y.round())
    with pytest.warns(jc.AssumptionWarning, match="moves in jumps"):
        change = jc.attribute_change(counts, statistic="median", **CELLS)
    for coalition in [(0, 0, 0), (1, 0, 1), (1, 1, 1)]:
        y, chance = mixed_weights(counts, coalition)
        expected = np.quantile(y, 0.5, weights=chance, method="inverted_cdf")
        assert change.counterfactual(coalition).estimate == pytest.approx(expected)


def test_the_whole_distribution_with_bands():
    grid = [0.5, 1, 2, 4, 8]
    found = jc.attribute_change(TABLE, **CELLS).distribution({"a": 1}, grid=grid)
    curve = found.to_frame().loc["a changed"]
    y, chance = mixed_weights(TABLE, (1, 0, 0))
    assert_allclose(curve["estimate"], [chance @ (y <= value) for value in grid], atol=1e-8)
    assert ((curve["ci_high"] - curve["estimate"]) / curve["std_error"]).between(2.1, 2.9).all()
    legend = [text.get_text() for text in found.plot().get_legend().get_texts()]
    assert legend == ["new = 0", "new = 1", "a changed"]
    assert "a changed" in str(found)


@pytest.mark.parametrize(
    ("statistic", "message"),
    [(np.mean, "as many numbers"), (lambda y: np.log(y - 1), "must be finite"), ("mode", "one of")],
)
def test_bad_statistics_are_refused(statistic, message):
    with pytest.raises(jc.InputError, match=message):
        jc.attribute_change(TABLE, statistic=statistic, **CELLS)
