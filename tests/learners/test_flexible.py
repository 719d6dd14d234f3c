"""Boosting and networks."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import GradientBoostingClassifier, GradientBoostingRegressor

from jaxcause.core.learners import Boosting, Network
from tests.learners.problems import COLUMNS, ROWS, draw

pytestmark = pytest.mark.usefixtures("x64")

KEY = jax.random.key(0)


@pytest.mark.parametrize(("is_binary", "rows"), [(False, 5_001), (True, ROWS)])
def test_boosting_equals_scikit_learn_when_every_value_has_a_bin(is_binary, rows):
    x, y = draw("curved", is_binary, rows)
    x = np.round(2 * x)
    is_used = np.arange(rows) % 3 > 0
    x_used, y_used = x[is_used], y[is_used]
    if is_binary:
        model = Boosting().classify(KEY, x, y, 1.0 * is_used)
        peer = GradientBoostingClassifier(min_samples_leaf=5).fit(x_used, y_used)
        expected = peer.decision_function(x_used)
    else:
        model = Boosting().regress(KEY, x, y, 1.0 * is_used)
        expected = GradientBoostingRegressor(min_samples_leaf=5).fit(x_used, y_used).predict(x_used)
    assert_allclose(Boosting().predict(model, x_used), expected, atol=1e-8)


@pytest.mark.parametrize("learner", [Boosting(), Network()], ids=["boosting", "network"])
def test_weights_decide_between_two_populations(learner):
    x = np.zeros((ROWS, COLUMNS))
    x[:, 0] = np.linspace(-2, 2, ROWS)
    sign = np.where(np.arange(ROWS) % 2, 1.0, -1.0)
    weights = np.where(sign > 0, 9.0, 1.0)
    # Where a network stops depends on the rows held out, so take the mean of several fits.
    fits = [learner.regress(jax.random.key(n), x, sign * x[:, 0], weights) for n in range(5)]
    mean = np.mean([learner.predict(model, x) for model in fits], axis=0)
    assert np.polyfit(x[:, 0], mean, 1)[0] == pytest.approx(0.8, abs=0.08)


def test_a_network_reports_running_out_of_epochs():
    x, y = draw("curved", False)
    assert Network().regress(KEY, x, y, np.ones(ROWS)).epochs < Network().max_epochs
    short = Network(hidden=(7, 9), max_epochs=3).regress(KEY, x, y, np.ones(ROWS))
    assert short.epochs == 3 and not short.is_converged
