"""Work on many groups' small matrices. Groups run along the last axis, and so in parallel."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcause.core.blocks import sum_blocks
from jaxcause.core.device import add_up, block_size

# The numbers that a group needs meanwhile, for each cell of its table.
ENTRIES_PER_CELL = 8


def sum_groups(function: Callable[..., Any], arrays: tuple[Array, ...], cells: int) -> Any:
    """Add up `function(*blocks)` for a table of `cells`. The first array counts the members."""
    groups = arrays[0].shape[-1]
    size = block_size(groups, ENTRIES_PER_CELL * cells, cpu=128 if groups <= 128 else 32)
    return sum_blocks(
        lambda *blocks: function(*(block.T for block in blocks)),
        tuple(array.T for array in arrays),
        arrays[0].sum(axis=0) > 0,
        size,
    )


def invert(
    matrices: Float[Array, "n n group"],
) -> tuple[Float[Array, "n n group"], Float[Array, " group"]]:
    """Inverses and log-determinants of positive definite matrices, by the sweep operator."""
    size = len(matrices)

    def sweep(matrices: Array, k: Array) -> tuple[Array, Array]:
        is_pivot = (jnp.arange(size) == k)[:, None]
        pivot = matrices[k, k]
        column = jnp.where(is_pivot, -1, matrices[k])
        rest = jnp.where(is_pivot[None] | is_pivot[:, None], 0, matrices)
        return rest - column[:, None] * (column / pivot[None])[None], pivot

    swept, pivots = jax.lax.scan(sweep, matrices, jnp.arange(size, dtype=jnp.uint32))
    # A logarithm costs more than a sweep, so as many pivots share one as cannot overflow.
    shared = jnp.finfo(matrices.dtype).maxexp // 128
    products = [math.prod(pivots[at : at + shared]) for at in range(0, size, shared)]
    return -swept, add_up(jnp.log(jnp.stack(products)))
