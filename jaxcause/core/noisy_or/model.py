"""The noisy-OR model and the questions that a fitted one answers.

    P(Y = 1 | x) = S = 1 - exp(-(h_0 + sum_k x_k h_k)),    h_k = -ln(1 - p_k)

The hazards h are the paper's -b. The background comes first, and a sure cause has h = inf.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcause.core.device import jit
from jaxcause.core.inputs import as_floats
from jaxcause.core.noisy_or.cells import (
    Flags,
    PerCell,
    PerTerm,
    Presence,
    cell_sums,
    design,
    sum_cells,
)

# Stands for an infinite hazard in products, where 0 * inf would be NaN.
SURE = 1e30


class Attribution(NamedTuple):
    """Events by term: the paper's additive counts (B5), and those that need the term to occur."""

    counts: PerTerm
    removable: PerTerm


@jit
def strength(hazards: ArrayLike) -> Array:
    return -jnp.expm1(-as_floats(hazards)[0])


def total_hazard(hazards: PerTerm, present: Presence) -> PerCell:
    return cell_sums(jnp.minimum(hazards, SURE), present)


@jit
def predict(hazards: PerTerm, present: Presence) -> PerCell:
    return strength(total_hazard(hazards, present))


@jit
def additive_shares(hazards: PerTerm, present: Flags) -> Float[Array, "cell 1+cause"]:
    """Equation (9): each cell's S, split in proportion to the hazards that are present."""
    total = total_hazard(hazards, present)
    per_hazard = jnp.where(total == 0, 1, strength(total) / jnp.where(total == 0, 1, total))
    return _terms(hazards, present) * per_hazard[:, None]


@jit
def fired(hazards: PerTerm, present: Flags) -> Float[Array, "cell 1+cause"]:
    """P(the term fired | Y = 1, x) = x_k p_k / S. Several may have, so rows add up to over 1."""
    return strength(_terms(hazards, present)) / predict(hazards, present)[:, None]


@jit
def attribute(hazards: PerTerm, present: Flags, events: PerCell) -> Attribution:
    """Divide the observed events among the terms."""
    hazards, events = as_floats(hazards, events)

    def block(present: Flags, events: PerCell) -> Attribution:
        terms, total = _terms(hazards, present), total_hazard(hazards, present)[:, None]
        # An event needs a term if that fired and no other did. Sure terms are counted apart,
        # since subtracting one from the total would wipe out the rest.
        is_sure = terms >= SURE
        mild = jnp.where(is_sure, 0, terms)
        none_other = jnp.exp(mild - mild.sum(axis=1, keepdims=True))
        none_other *= is_sure.sum(axis=1, keepdims=True) == is_sure
        is_empty = total == 0
        total = jnp.where(is_empty, 1, total)
        unexplained = is_empty & (jnp.arange(len(hazards)) == 0)[None]
        counts = jnp.where(is_empty, unexplained, terms / total)
        removable = jnp.where(is_empty, unexplained, strength(terms) * none_other / strength(total))
        return Attribution(events @ counts, events @ removable)

    return sum_cells(block, present, events)


@jit
def diagnose(
    hazards: PerTerm,
    priors: Float[Array, " cause"],
    variable: Int[Array, " cause"],
    occurred: Bool[Array, ""] | bool,
) -> Float[Array, " cause"]:
    """P(cause present | Y), for independent variables. An observed cause has prior 0 or 1.

    Causes with the same `variable` exclude one another. Impossible evidence gives NaN.
    """
    hazards, priors = as_floats(hazards, priors)
    strengths = strength(hazards[1:])
    # Hazards throughout, so that a rare event does not cancel against one.
    chance = jax.ops.segment_sum(priors * strengths, variable, len(priors))
    of_variable = jnp.minimum(-jnp.log1p(-jnp.minimum(chance, 1)), SURE)
    is_other = variable[:, None] != jnp.arange(len(priors))[None]
    given_cause = hazards[0] + hazards[1:] + is_other.astype(priors.dtype) @ of_variable
    overall = hazards[0] + of_variable.sum()
    after_event = strength(given_cause) / strength(overall)
    after_none = jnp.exp(of_variable[variable] - hazards[1:])
    return priors * jnp.where(occurred, after_event, jnp.where(overall < SURE, after_none, jnp.nan))


def _terms(hazards: PerTerm, present: Flags) -> Float[Array, "cell 1+cause"]:
    finite = jnp.minimum(hazards, SURE)
    return design(present, finite.dtype) * finite[None]
