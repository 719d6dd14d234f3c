"""Operations on every array of a record at once."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike


def take(table: Any, index: Any) -> Any:
    """The same rows of every array in a record."""
    return jax.tree.map(lambda column: column[index], table)


def put(table: Any, index: Any, rows: Any) -> Any:
    """The record with these rows replaced. An index past the end is left out."""
    return jax.tree.map(lambda column, new: column.at[index].set(new, mode="drop"), table, rows)


def as_dtype(record: Any, dtype: DTypeLike) -> Any:
    """The record's floats in `dtype`, so that constants do not promote the data."""

    def convert(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(convert, record)


def choose(position: ArrayLike, records: Sequence[Any]) -> Any:
    """One of several records. Its arrays are filled with zeros to the longest one's last axis."""

    def pick(*options: Any) -> Array:
        arrays = [jnp.asarray(option) for option in options]
        if arrays[0].ndim:
            arrays = [filled(array, max(each.shape[-1] for each in arrays)) for array in arrays]
        return jax.lax.select_n(position, *(each.astype(arrays[0].dtype) for each in arrays))

    return jax.tree.map(pick, *records)


def filled(array: Array, length: int) -> Array:
    """The array with zeros appended to its last axis."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])])
