"""Work on many groups' small matrices. Groups run along the last axis, and so in parallel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcause.core.blocks import sum_blocks
from jaxcause.core.device import block_size


def sum_groups(function: Callable[..., Any], arrays: tuple[Array, ...], cells: int) -> Any:
    """Add up `function(*blocks)` for a table of `cells`. The first array counts the members."""
    size = block_size(arrays[0].shape[-1], 8 * cells, cpu=32)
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

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrices, log_determinant = state
        is_pivot = (jnp.arange(len(matrices)) == k)[:, None]
        pivot = matrices[k, k]
        column = jnp.where(is_pivot, -1, matrices[k])
        rest = jnp.where(is_pivot[None] | is_pivot[:, None], 0, matrices)
        swept = rest - column[:, None] * (column / pivot[None])[None]
        return swept, log_determinant + jnp.log(pivot)

    state = (matrices, jnp.zeros_like(matrices[0, 0]))
    state = jax.lax.fori_loop(0, len(matrices), sweep, state)
    return -state[0], state[1]
