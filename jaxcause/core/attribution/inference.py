"""From per-row scores to estimates and their errors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcause.core.attribution.rows import Rows
from jaxcause.core.device import jit


class Linearized(NamedTuple):
    """Estimates, and how much each independent unit (a row or a cluster) adds to their error."""

    estimate: Float[Array, " quantity"]
    influence: Float[Array, "unit quantity"]

    @property
    def std_error(self) -> Float[Array, " quantity"]:
        return (self.influence**2).sum(axis=0) ** 0.5


@jit(static_argnames=("clusters", "adjusted"))
def linearize(
    scores: Float[Array, "row ..."],
    rows: Rows,
    cluster: Int[Array, " row"] | None = None,
    *,
    clusters: int = 0,
    adjusted: bool = False,
    copies: Float[Array, " row"] | None = None,
) -> Linearized:
    """An estimate is the mean score of the old sample plus that of the new.

    Scores are centred within each sample, whose sizes are fixed. With covariates (`adjusted`)
    the sample is itself a random outcome of them, so scores are centred on the pooled mean. A row
    that stands for independent `copies` adds that many times one copy's variance.
    """
    scores = scores.reshape(len(scores), -1)
    weights = rows.scoring_weights()
    totals = weights.sum(axis=1, keepdims=True)
    shares = weights / totals
    means = shares @ scores
    estimate = means.sum(axis=0)
    centres = totals / totals.sum() * estimate[None] if adjusted else means
    own_centre = jnp.where(rows.is_new[:, None] == 1, centres[1:], centres[:1])
    influence = shares.sum(axis=0)[:, None] * (scores - own_centre)
    if copies is not None:
        influence /= jnp.sqrt(jnp.maximum(copies, 1))[:, None]
    if cluster is not None:
        influence = jax.ops.segment_sum(influence, cluster, clusters)
    return Linearized(estimate, influence)
