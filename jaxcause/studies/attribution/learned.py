"""The three methods' counterfactual means from one set of fits, with any learners."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpy.typing import NDArray

from jaxcause.core.attribution import Rows, linearize, tree
from jaxcause.core.attribution.ratios import density_ratios
from jaxcause.core.attribution.structure import ordered_structure
from jaxcause.core.learners import Learner

CLIP = 1e-3


def counterfactual_means(
    key: PRNGKeyArray,
    regressor: Learner,
    classifier: Learner,
    data: tuple[Float[Array, "row cause"], Float[Array, " row"], Rows],
    coalitions: NDArray,
) -> tuple[dict[str, Float[Array, " coalition"]], Bool[Array, ""]]:
    """Each method's mean for each coalition, and whether every fit converged."""
    columns, outcome, rows = data
    structure = ordered_structure(columns.shape[1])

    def fit(key: PRNGKeyArray, nodes: tree.Nodes, target: Array, classify: bool) -> tree.Fits:
        learner, blocks = classifier if classify else regressor, jnp.arange(columns.shape[1])
        return tree.fit_nodes(
            learner, key, columns, blocks, rows, nodes, target[:, None], classify=classify
        )

    classifier_key, regressor_key = jax.random.split(key)
    odds = fit(classifier_key, tree.plan_classifiers(structure), rows.is_new, True)
    signs = jnp.asarray(structure.ratio_signs)
    ratios = density_ratios(odds.held_out[1:, :, 0].T, signs, rows, CLIP).log_ratios
    nodes, chains = tree.plan_regressions(coalitions, structure)
    means = fit(regressor_key, nodes, outcome, False)

    def estimate(predictions: Array, corrected: bool = True) -> Array:
        scores = tree.chain_scores(predictions, nodes, chains, ratios, rows, corrected=corrected)
        return linearize(scores, rows).estimate

    # Reweighting the outcome less its sample's mean equals, to first order, rescaling the weights
    # to average 1. It is the robust estimate for that difference, with regressions of zero.
    weights = rows.scoring_weights()
    centres = weights @ outcome / weights.sum(axis=1)
    centred = outcome - centres[rows.per_row(rows.sample)]
    no_regressions = jnp.zeros_like(means.held_out).at[0, :, 0].set(centred)
    estimates = {
        "regression": estimate(means.held_out, corrected=False),
        "reweighting": estimate(no_regressions) + centres[coalitions[:, -1]],
        "robust": estimate(means.held_out),
    }
    return estimates, odds.unconverged + means.unconverged == 0
