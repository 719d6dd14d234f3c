"""Sums over the rows of padded arrays, a block at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool


def sum_blocks(
    function: Callable[..., Any], arrays: tuple[Array, ...], is_used: Bool[Array, " row"], size: int
) -> Any:
    """Add up `function(*blocks)`, a tree of arrays to which rows of zeros contribute nothing.

    Blocks after the last used row are skipped. Generous padding therefore costs no time, and one
    compiled program serves many row counts.
    """
    rows = len(is_used)
    if rows <= size:
        return function(*arrays)
    arrays = tuple(
        jnp.pad(array, [(0, -rows % size)] + [(0, 0)] * (array.ndim - 1)) for array in arrays
    )
    function = jax.jit(function)  # Traced once for both the shapes and the loop.

    def blocks(index: Array | int) -> list[Array]:
        return [jax.lax.dynamic_slice_in_dim(array, index * size, size) for array in arrays]

    def add(index: Array, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, function(*blocks(index)))

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *blocks(0)))
    count = jnp.max(jnp.where(is_used, jnp.arange(rows) // size + 1, 0))
    return jax.lax.fori_loop(0, count, add, zero)
