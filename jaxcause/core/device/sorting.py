"""Sorting. On a CPU, XLA sorts one array of integers four times faster than anything else."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcause.core.device.hardware import is_cpu
from jaxcause.core.device.sizes import unbatched_on_cpu

# Rows from which a quicker sort is worth a longer first call.
_WORTH_COMPILING = 2**13


def sort(values: Float[Array, "*batch row"]) -> Float[Array, "*batch row"]:
    """`jnp.sort`, for values that are not NaN."""
    if not is_cpu():
        return jnp.sort(values)
    whole = jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def mirror_negatives(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(whole).max, bits)

    ordered = jax.lax.sort(mirror_negatives(values.view(whole)), is_stable=False)
    return mirror_negatives(ordered).view(values.dtype)


def argsort_within(strata: Int[Array, " row"], values: Float[Array, " row"]) -> Int[Array, " row"]:
    """The order by stratum, from 0 to 3, then by value. Stratum 3 may be left in any order."""
    is_large = len(values) >= _WORTH_COMPILING and values.dtype == jnp.float64
    return (unbatched_on_cpu(_packed) if is_cpu() and is_large else _plain)(strata, values)


def _plain(strata: Int[Array, " row"], values: Float[Array, " row"]) -> Int[Array, " row"]:
    rows = jnp.arange(len(values), dtype=jnp.int32)
    return jax.lax.sort((strata, values, rows), num_keys=2)[2]


def _packed(strata: Int[Array, " row"], values: Float[Array, " row"]) -> Int[Array, " row"]:
    """Sort the stratum, the value's leading digits and the row as one integer, and check it."""
    row_bits = len(values).bit_length()
    raised = values - values.min()
    digits = (raised / (2 * raised.max()) * 2.0 ** (61 - row_bits)).astype(jnp.int64)
    keys = strata.astype(jnp.int64) << 61 | digits << row_bits | jnp.arange(len(values))
    keys = jax.lax.sort(keys, is_stable=False)
    order = (keys & (2**row_bits - 1)).astype(jnp.int32)
    is_wrong = (jnp.diff(keys >> row_bits) == 0) & (jnp.diff(values[order]) < 0)
    return jax.lax.cond(is_wrong.any(), lambda: _plain(strata, values), lambda: order)
