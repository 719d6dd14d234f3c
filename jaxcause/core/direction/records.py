"""Operations on every array of a record at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array


def take(table: Any, index: Any) -> Any:
    """The same rows of every array in a record."""
    return jax.tree.map(lambda column: column[index], table)


def as_dtype(record: Any, dtype: DTypeLike) -> Any:
    """The record's floats in `dtype`, so that constants do not promote the data."""

    def convert(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(convert, record)


def map_in_batches(function: Callable[[Array], Any], count: int, size: int) -> Any:
    """`function` of 0, 1, ... count - 1, which it is given `size` at a time.

    The last batch is filled with repeats, since a shorter one would be compiled separately.
    """
    batches = (jnp.arange(-(-count // size) * size) % count).reshape(-1, size)
    results = jax.lax.map(function, batches)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], results)
