"""Panels e and f of Design 1: networks and boosting, with calibrated probabilities."""

from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jaxcause.core.attribution import cross_fitting, stack_samples
from jaxcause.core.learners import Boosting, Calibrated, Learner, Network
from jaxcause.studies.attribution import design1_model as model
from jaxcause.studies.attribution.learned import counterfactual_means

# The paper takes scikit-learn's defaults, which let a leaf hold a single row.
LEARNERS: dict[str, Learner] = {"e": Network(), "f": Boosting(min_leaf=1)}


def replicate(key: PRNGKeyArray, panel: str = "e") -> dict[str, Any]:
    """All three methods from 6 regressions and 2 classifiers, each calibrated over 5 folds."""
    data_key, fit_key = jax.random.split(key)
    data = stack_samples(*model.draw_samples(data_key), cross_fitting(1))
    learner = LEARNERS[panel]
    means, is_converged = counterfactual_means(
        fit_key, learner, Calibrated(learner), data, model.GAME.coalitions
    )
    values = {method: model.quantities(each) for method, each in means.items()}
    return {**values, "is_converged": is_converged}
