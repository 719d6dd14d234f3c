"""Which terms the cells can estimate, and which of them exclude one another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxcause.core.device import jit
from jaxcause.core.inputs import as_floats
from jaxcause.core.noisy_or.cells import (
    Gram,
    Mask,
    PerCell,
    PerTerm,
    Presence,
    cell_sums,
    term_totals,
    weighted_gram,
)

Families = Int[Array, " 1+cause"]


class Terms(NamedTuple):
    """What is known of each term before any fit, background first.

    Exactly one member of a `family` is present in every cell. Its members share a number, and
    other terms have 0. A term that `is_always` present is part of the background, and one that
    `is_hidden` occurs only beside a sure cause. Nothing is estimated if some cannot be told
    apart: at all (`is_tangled`, the first such set), or without the cells of sure causes.
    """

    is_free: Mask
    is_never: Mask
    is_always: Mask
    is_hidden: Mask
    family: Families
    is_tangled: Mask
    is_tangled_unless_sure: Mask

    @property
    def is_unknown(self) -> Mask:
        return self.is_never | self.is_always | self.is_hidden


def identify(present: Presence, events: PerCell, trials: PerCell, has_sure_causes: bool) -> Terms:
    """`has_sure_causes` says that the estimator gives strength 1 to a cause that never failed."""
    used = (trials > 0).astype(events.dtype)
    gram = weighted_gram(present, used)
    counts, order = jnp.diag(gram), jnp.arange(len(gram))
    is_never, is_always = counts == 0, (counts == counts[0]) & (order > 0)
    is_free, nothing = ~is_never & ~is_always, order < 0
    family, is_tangled = _families(gram, is_free)
    terms = Terms(is_free, is_never, is_always, nothing, family, is_tangled, nothing)
    if not has_sure_causes:
        return terms
    is_sure = is_free & (order > 0) & (term_totals(present, trials - events) == 0)

    def beside_sure_causes() -> Terms:
        """Cells with a sure cause say nothing about the others, so the rest must identify them."""
        sure_causes = cell_sums(is_sure.astype(used.dtype), present)
        is_seen_alone = term_totals(present, used * (sure_causes == 1)) > 0
        others = is_free & ~is_sure & ~weakest(jnp.where(is_sure, jnp.inf, 0), family)
        is_aliased, _ = aliases(weighted_gram(present, used * (sure_causes == 0)), others)
        return terms._replace(is_hidden=is_sure & ~is_seen_alone, is_tangled_unless_sure=is_aliased)

    return jax.lax.cond(is_sure.any(), beside_sure_causes, lambda: terms)


def weakest(hazards: PerTerm, family: Families) -> Mask:
    """Each family's member with the least hazard; of equals, the first."""
    among_kin = jnp.where(family[:, None] == family[None], hazards[None], jnp.inf)
    return (family > 0) & (among_kin.argmin(axis=1) == jnp.arange(len(family)))


def rebased(hazards: PerTerm, family: Families, is_reference: Mask) -> PerTerm:
    """The same model, with each family's reference at zero and its part in the background."""
    moved = jnp.where(is_reference, hazards, 0)
    return (
        (hazards - jax.ops.segment_sum(moved, family, len(family))[family]).at[0].add(moved.sum())
    )


@jit
def aliases(gram: Gram, is_free: Mask) -> tuple[Mask, Gram]:
    """The free terms that are combinations of earlier ones; column k has term k's coefficients."""
    (gram,) = as_floats(gram)
    terms = jnp.arange(len(gram))
    threshold = jnp.finfo(gram.dtype).eps ** 0.6 * jnp.diag(gram)

    def eliminate(k: Array, state: tuple[Mask, Gram]) -> tuple[Mask, Gram]:
        is_pivot, matrix = state
        is_new = is_free[k] & (matrix[k, k] > threshold[k])
        row = matrix[k] / jnp.where(is_new, matrix[k, k], 1)
        reduced = jnp.where((terms == k)[:, None], row[None], matrix - jnp.outer(matrix[:, k], row))
        return is_pivot | (is_new & (terms == k)), jnp.where(is_new, reduced, matrix)

    is_pivot, matrix = jax.lax.fori_loop(0, len(gram), eliminate, (terms < 0, gram))
    return is_free & ~is_pivot, matrix * is_pivot[:, None]


def _families(gram: Gram, is_free: Mask) -> tuple[Families, Mask]:
    """The sets of terms that add up to the background, and the first set that depends otherwise."""
    is_aliased, coefficients = aliases(gram, is_free)
    order, rounding = jnp.arange(len(gram)), jnp.finfo(gram.dtype).eps ** 0.4
    # Column k: the combination of term k and earlier ones that is zero in every cell.
    relation = (jnp.eye(len(gram), dtype=gram.dtype) - coefficients) * is_aliased[None]
    is_member = (jnp.abs(relation) > rounding) & (order > 0)[:, None]
    of_family = jnp.where((order == 0)[:, None], -1, is_member)
    first = is_member.argmax(axis=1)
    is_shared = (is_member & (first[:, None] < order[None])).any(axis=0)
    is_other = is_aliased & (is_shared | (jnp.abs(relation - of_family) > rounding).any(axis=0))
    return first, is_member[:, is_other.argmax()] & is_other.any()
