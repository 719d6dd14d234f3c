"""Loops over rows, draws or models, a block at a time. `device.block_size` gives the size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool


def sum_blocks(
    function: Callable[..., Any], arrays: tuple[Any, ...], is_used: Bool[Array, " row"], size: int
) -> Any:
    """Add up `function(*blocks)`, a tree of arrays to which rows of zeros contribute nothing.

    Blocks after the last used row are skipped. Generous padding therefore costs no time, and one
    compiled program serves many row counts.
    """
    rows = len(is_used)
    if rows <= size:
        return function(*arrays)
    function = jax.jit(function)  # Traced once for both the shapes and the loop.
    shapes = jax.eval_shape(function, *jax.tree.map(lambda array: array[:size], arrays))
    return fold_blocks(
        lambda total, *blocks: jax.tree.map(jnp.add, total, function(*blocks)),
        jax.tree.map(jnp.zeros_like, shapes),
        arrays,
        size,
        count=jnp.max(jnp.where(is_used, jnp.arange(rows) // size + 1, 0)),
    )


def fold_blocks(
    step: Callable[..., Any],
    state: Any,
    arrays: tuple[Any, ...],
    size: int,
    count: Array | None = None,
) -> Any:
    """`state = step(state, *blocks)` for all blocks, or the first `count`. Zeros fill the last."""
    rows = len(jax.tree.leaves(arrays)[0])
    if rows <= size:
        return step(state, *arrays)
    arrays = jax.tree.map(
        lambda array: jnp.pad(array, [(0, -rows % size)] + [(0, 0)] * (array.ndim - 1)), arrays
    )

    def advance(index: Array, state: Any) -> Any:
        blocks = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, index * size, size), arrays)
        return step(state, *blocks)

    return jax.lax.fori_loop(0, -(-rows // size) if count is None else count, advance, state)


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
