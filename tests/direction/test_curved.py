"""The curved model, the choice between models, and real columns."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcause as jc
from jaxcause.core import direction as core
from jaxcause.core.direction import margins
from tests.direction.samples import chain, laplace_chain

ROWS = 500


def bent(seed=0, rows=ROWS):
    """The average slope is 2 E[1 - tanh(2x)^2] = 0.730, by quadrature."""
    x, noise = np.random.default_rng(seed).normal(size=(2, rows))
    return pd.DataFrame({"x": x, "y": np.tanh(2 * x) + 0.2 * np.exp(x / 3) * noise})


def curved(data, columns="xy", **options):
    return jc.infer_direction(data, *columns, shape="curved", **options)


def test_ranks_and_densities_equal_scipys(x64):
    values = np.random.default_rng(0).gamma(4, size=20_000)
    ranks, log_density = margins.margin_of(values, np.ones_like(values))
    assert_allclose(ranks, (stats.rankdata(values) - 0.5) / len(values), atol=0.002)
    assert log_density.mean() == pytest.approx(stats.gamma(4).logpdf(values).mean(), abs=0.003)


def test_ties_are_spread_over_their_step_and_no_further(x64):
    values = np.r_[np.repeat([0.0, 0.5, 2.0], 100), 7.0]
    spread, chance = margins.spread_ties(jax.random.key(0), values, np.ones_like(values))
    reach = np.abs(spread - values)
    assert_allclose(reach[:-1].reshape(3, -1).max(1), [0.25, 0.25, 0.75], rtol=0.1)
    assert reach[-1] == 0 and chance == pytest.approx(300 * 99 / 301**2)


def test_a_bent_pair_goes_to_the_curved_model(tmp_path):
    data = bent(rows=128)
    found = jc.infer_direction(data, "y", "x")
    assert (found.cause, found.shape) == ("x", "curved")
    assert found.probability == pytest.approx(curved(data).probability)
    assert "beats a line" in repr(found) and "average slope" in repr(found)
    assert found.models()["posterior"].sum() == pytest.approx(1)
    assert len(found.plot().figure.axes) == 4


def test_a_line_stays_linear_and_a_named_option_keeps_it_so():
    assert jc.infer_direction(laplace_chain(), "x", "y").shape == "linear"
    for options in ({"noise": "flexible"}, {"shape": "linear"}, {"max_c": 1}):
        assert jc.infer_direction(bent(rows=128), "x", "y", **options).shape == "linear"
    assert core.Settings(cs=[0.1]).shapes_weighed == "linear"
    with pytest.raises(jc.InputError, match="noise is the linear model's"):
        curved(bent(), noise="laplace")
    with pytest.raises(jc.InputError, match="no grid"):
        curved(bent()).models()


def test_the_arrow_and_the_average_slope_are_the_planted_ones():
    found = [curved(bent(seed)) for seed in range(60)]
    assert all(each.cause == "x" and each.decided for each in found)
    table = pd.concat(each.coefficient() for each in found)
    assert table["estimate"].mean() == pytest.approx(0.730, abs=0.015)
    assert 0.7 < table["std_error"].mean() / table["estimate"].std() < 1.4
    assert curved(bent(), cause="y").arrow == "y -> x"


def test_order_units_and_signs_mirror_the_answer():
    data = bent().round(1)
    found = curved(data)
    other = curved(((data + 7) * [-3e-5, 2]).sample(frac=1, random_state=0), "yx")
    assert other.cause == "x" and other.probability == pytest.approx(found.probability, abs=1e-6)
    ratio = other.coefficient()["estimate"].item() / found.coefficient()["estimate"].item()
    assert ratio == pytest.approx(2 / -3e-5, rel=1e-5)


def test_padding_and_float32_change_little():
    data, settings = bent().to_numpy(np.float32), core.Settings(shape="curved")
    padded = np.vstack([data, np.full((12, 2), np.nan, np.float32)]).T
    result, _ = core.estimate(jax.random.key(0), *padded, settings, weights=np.arange(512) < ROWS)
    found = curved(bent())
    assert_allclose(result.probabilities[0], found.probability, atol=1e-3)
    assert_allclose(result.estimate, found.coefficient()["estimate"], rtol=1e-2)


def test_a_few_wild_values_change_no_arrow():
    for seed in range(10):
        data = bent(seed)
        data.loc[:1, "y"], data.loc[2, "x"] = [50, -1000], 300
        assert curved(data).cause == "x"


def test_a_rating_of_a_measurement_is_not_taken_for_its_cause():
    for seed in range(10):
        data = bent(seed)
        data["y"] = np.digitize(data["y"], [-0.9, -0.2, 0.4, 1.1])
        with pytest.warns(jc.AssumptionWarning, match="only 5 different values"):
            found = curved(data)
        assert not found.decided and "'y' has too many equal values" in repr(found)


def test_nothing_is_decided_where_neither_direction_fits():
    random = np.random.default_rng(0)
    angle, radius = random.uniform(0, 2 * np.pi, ROWS), random.normal(1, 0.05, ROWS)
    ring = curved(pd.DataFrame({"x": radius * np.cos(angle), "y": radius * np.sin(angle)}))
    assert not ring.decided and "Neither model fits" in ring.notes[0]


def test_a_time_series_counts_for_less_and_a_sorted_table_does_not():
    steps = np.random.default_rng(0).laplace(size=(120, 2))
    x, noise = pd.DataFrame(steps).ewm(alpha=0.4).mean().to_numpy().T
    series = pd.DataFrame({"x": x, "y": x + noise})
    for shape in ("auto", "linear", "curved"):
        shuffled = jc.infer_direction(series.sample(frac=1, random_state=0), "x", "y", shape=shape)
        with pytest.warns(jc.AssumptionWarning, match="time series"):
            found = jc.infer_direction(series, "x", "y", shape=shape)
        errors = [each.coefficient()["std_error"].item() for each in (found, shuffled)]
        assert found.probability < shuffled.probability and errors[0] > 1.2 * errors[1]
        for column in series:
            assert not jc.infer_direction(series.sort_values(column), "x", "y", shape=shape).notes


def test_a_shape_unlike_any_in_the_library_is_fitted():
    random = np.random.default_rng(0)

    def three_spikes(size):
        return random.choice([0, 1, 4], size) + random.normal(0, 0.15, size)

    found = jc.infer_direction(chain(three_spikes, 128, 0.3), "x", "y")
    best = found.models().nlargest(1, "posterior").iloc[0]
    assert found.decided and (best["cause"], best["noise1"]) == ("x", "fitted")


def test_simulated_pairs_of_the_benchmark(shared_file):
    """A floor, three standard errors under the published methods' 80%."""
    pairs = pd.read_csv(shared_file("data/pairs/sim_c.csv")).groupby("pair")
    found = [curved(rows, ["effect", "cause"]) for _, rows in pairs]
    assert np.mean([each.cause == "cause" for each in found]) > 0.68
    assert np.mean([each.cause == "cause" for each in found if each.decided]) > 0.9
