import jax
import numpy as np
import pytest

from tests.learners.problems import PROBLEMS, counterparts, draw, loss, peer_prediction

pytestmark = pytest.mark.usefixtures("x64")

CASES = [
    (name, is_binary)
    for name, (_, *peers) in counterparts().items()
    for is_binary in (False, True)
    if peers[is_binary] is not None
]


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize(("name", "is_binary"), CASES)
def test_held_out_loss_is_within_5_percent_of_scikit_learn(name, is_binary, problem):
    learner, *peers = counterparts()[name]
    x, y = draw(problem, is_binary)
    new_x, new_y = draw(problem, is_binary, rows=5_000)
    fit = learner.classify if is_binary else learner.regress
    model = fit(jax.random.key(0), x, y, np.ones(len(y)))
    ours = loss(np.asarray(learner.predict(model, new_x)), new_y, is_binary)
    theirs = loss(peer_prediction(peers[is_binary].fit(x, y), new_x, is_binary), new_y, is_binary)
    assert getattr(model, "is_converged", True)
    assert ours < 1.05 * theirs
