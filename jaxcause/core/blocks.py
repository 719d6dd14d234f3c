"""Loops over rows, draws or models, a block at a time. `device.block_size` gives the size."""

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


def map_blocks(function: Callable[[Any], Any], items: Any, size: int) -> Any:
    """`vmap` over the first axis of a tree of arrays, at most `size` items at a time.

    The blocks are equal, the last filled with repeats, so no second program serves a remainder.
    """
    count = len(jax.tree.leaves(items)[0])
    if size == 1:
        return jax.lax.map(function, items)
    if count <= size:
        return jax.vmap(function)(items)
    blocks = -(-count // size)
    size = -(-count // blocks)
    if blocks * size > count:
        filled = jnp.minimum(jnp.arange(blocks * size), count - 1)
        items = jax.tree.map(lambda array: jnp.asarray(array)[filled], items)
    items = jax.tree.map(lambda array: array.reshape(blocks, size, *array.shape[1:]), items)
    found = jax.lax.map(jax.vmap(function), items)
    return jax.tree.map(lambda array: array.reshape(blocks * size, *array.shape[2:])[:count], found)
