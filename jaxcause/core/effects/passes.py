"""A pass over the rows, which are either arrays at hand or a stream of blocks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import Array, Float, Int

from jaxcause.core.blocks import sum_blocks
from jaxcause.core.device import block_size
from jaxcause.core.effects.design import Design, PerRow

T = TypeVar("T")


class Block(NamedTuple):
    """Some rows. Each stands for `counts` observations, so padding has a count of zero.

    `outcome` is their mean, and `spread` their sum of squares about it.
    """

    design: Design
    outcome: Float[Array, "outcome row"]
    spread: Float[Array, "outcome row"]
    counts: PerRow
    weights: PerRow
    offset: PerRow
    clusters: Int[Array, " row"]


@dataclass(frozen=True)
class Whole:
    """All rows as one `Block`. Passes over it are traced; those over a stream run as it is read."""

    block: Block


Blocks = Whole | Iterable[Block]


def rows_at_once(rows: int, entries: int) -> int:
    """A block's length, if a row has `entries` numbers. A pass keeps a few copies of them."""
    fitting = 1 << (2**21 // entries).bit_length()
    return block_size(rows, 4 * entries, cpu=min(max(fitting, 2**10), 2**14))


def add_up(add: Callable[[T, Block], T], zero: T, blocks: Blocks) -> T:
    """One pass, in which `add` adds a block's sums to a total."""
    if not isinstance(blocks, Whole):
        return reduce(add, blocks, zero)
    arrays, tree = jax.tree.flatten(blocks.block)
    features, rows = blocks.block.design.features.shape
    # Each block's total is added whole, which must not cost more than its rows do.
    entries = sum(total.size for total in jax.tree.leaves(zero))
    return sum_blocks(
        lambda *parts: add(zero, jax.tree.unflatten(tree, [part.T for part in parts])),
        tuple(array.T for array in arrays),
        blocks.block.counts > 0,
        max(rows_at_once(rows, features), 2 * entries // features),
    )
