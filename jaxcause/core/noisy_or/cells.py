"""Which causes each cell has, and the products with that design that all the estimators need.

The design has a column of ones for the background, then a column for each cause.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxcause.core.blocks import map_blocks, sum_blocks
from jaxcause.core.device import block_size, jit
from jaxcause.core.inputs import as_floats, static

PerCell = Float[Array, " cell"]
PerTerm = Float[Array, " 1+cause"]
Mask = Bool[Array, " 1+cause"]
Gram = Float[Array, "1+cause 1+cause"]
Scalar = Float[Array, ""]
Flags = Shaped[Array, "cell cause"]  # Zeros and ones, of any dtype: booleans save memory.

_CPU_BLOCK = 2048


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Listed:
    """A sparse design: each cell's causes, counted from 1, and then zeros.

    A block of cells costs as much as its longest list, so sort them by length.
    """

    terms: Int[Array, "cell slot"]
    causes: int = static(0)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.terms), self.causes

    @staticmethod
    def is_quicker(cells: int, causes: int, ones: int) -> bool:
        """Whether lists beat flags. They never do on a device that takes all the flags at once."""
        return causes >= 32 and 5 * ones <= cells * causes and _block(cells, causes) < cells

    def longest(self) -> Int[Array, ""]:
        return (self.terms.max(axis=0) > 0).sum()

    def slot(self, index: Array) -> Int[Array, " cell"]:
        return jax.lax.dynamic_index_in_dim(self.terms, index, 1, False).astype(jnp.int32)


Presence = Flags | Listed


def sum_cells(
    function: Callable[..., Any], present: Presence, *amounts: PerCell, entries: int = 0
) -> Any:
    """Add up `function` over blocks of cells, as far as the last with some of the first amount.

    It makes `entries` numbers for each cell, if that is more than the design has.
    """
    cells, causes = present.shape
    size = block_size(cells, entries) if entries else _block(cells, causes)
    if not isinstance(present, Listed):
        return sum_blocks(function, (present, *amounts), amounts[0] != 0, size)
    return sum_blocks(
        lambda terms, *amounts: function(Listed(terms, causes), *amounts),
        (present.terms, *amounts),
        amounts[0] != 0,
        size,
    )


def cell_sums(values: PerTerm, present: Presence) -> PerCell:
    """For each cell, the sum of its terms' values. Flags never all become floats at once."""
    if isinstance(present, Listed):
        return times(present, values)
    return map_blocks(lambda flags: times(flags, values), present, _block(*present.shape))


@jit
def term_totals(present: Presence, amounts: PerCell) -> PerTerm:
    """The sum of `amounts` over all cells, and over those with each cause."""
    return sum_cells(totals, present, amounts)


@jit
def weighted_gram(present: Presence, weights: PerCell) -> Gram:
    return sum_cells(gram, present, *as_floats(weights))


def design(present: Flags, dtype: jnp.dtype) -> Float[Array, "cell 1+cause"]:
    return jnp.pad(present.astype(dtype), ((0, 0), (1, 0)), constant_values=1)


def times(block: Presence, values: Float[Array, "1+cause *side"]) -> Float[Array, "cell *side"]:
    """design @ values."""
    if not isinstance(block, Listed):
        # XLA's GPU compiler fails on some shapes when it fuses the slice into the product.
        sums = block.astype(values.dtype) @ jax.lax.optimization_barrier(values[1:])
        return sums + jnp.broadcast_to(values[0], sums.shape)
    of_causes = values.at[0].set(0)
    return jax.lax.fori_loop(
        0,
        block.longest(),
        lambda slot, sums: sums + of_causes.at[block.slot(slot)].get(**_IN_BOUNDS),
        jnp.broadcast_to(values[0], (len(block.terms), *values.shape[1:])),
    )


def totals(block: Presence, amounts: PerCell) -> PerTerm:
    """amounts @ design."""
    if not isinstance(block, Listed):
        return amounts @ design(block, amounts.dtype)
    sums = jax.lax.fori_loop(
        0,
        block.longest(),
        lambda slot, sums: sums.at[block.slot(slot)].add(amounts, **_IN_BOUNDS),
        jnp.zeros(1 + block.causes, amounts.dtype),
    )
    return sums.at[0].set(amounts.sum())


def gram(block: Presence, weights: PerCell) -> Gram:
    """design' diag(weights) design."""
    if not isinstance(block, Listed):
        terms = design(block, weights.dtype)
        return terms.T @ (terms * weights[:, None])
    width, longest = 1 + block.causes, block.longest()
    later, earlier = map(jnp.asarray, np.tril_indices(max(block.terms.shape[1], 2), -1))

    def add(pair: Array, sums: Array) -> Array:
        place = block.slot(later[pair]) * width + block.slot(earlier[pair])
        return sums.at[place].add(weights, **_IN_BOUNDS)

    empty = jnp.zeros(width**2, weights.dtype)
    pairs = jax.lax.fori_loop(0, longest * (longest - 1) // 2, add, empty).reshape(width, width)
    row, column = jnp.indices((width, width))
    singles = totals(block, weights)
    off_diagonal = jnp.where(column == 0, singles[:, None], pairs + pairs.T)
    return jnp.where((row == 0) | (row == column), singles[None], off_diagonal)


_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _block(cells: int, causes: int) -> int:
    return block_size(cells, 2 * (1 + causes), cpu=_CPU_BLOCK)
