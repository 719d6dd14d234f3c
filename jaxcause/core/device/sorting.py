"""Sorting. On a CPU, XLA sorts one array of integers four times faster than anything else."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcause.core.device.hardware import is_cpu
from jaxcause.core.device.sizes import unbatched_on_cpu

_LEAST_ROW_BITS = 13  # The leading digits then fit in a float.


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
    if not (is_cpu() and values.dtype == jnp.float64):
        return _plain(strata, values)
    return unbatched_on_cpu(_checked)(strata, values)


def _plain(strata: Int[Array, " row"], values: Float[Array, " row"]) -> Int[Array, " row"]:
    rows = jnp.arange(len(values), dtype=jnp.int32)
    return jax.lax.sort((strata, values, rows), num_keys=2)[2]


def _packed(strata: Int[Array, " row"], values: Float[Array, " row"]) -> tuple[Array, Array]:
    """Sort the stratum, the value's leading digits and the row as one integer. Also mark ties."""
    row_bits = max(len(values).bit_length(), _LEAST_ROW_BITS)
    raised = values - values.min()
    digits = (raised / (2 * raised.max()) * 2.0 ** (61 - row_bits)).astype(jnp.int64)
    keys = strata.astype(jnp.int64) << 61 | digits << row_bits | jnp.arange(len(values))
    keys = jax.lax.sort(keys, is_stable=False)
    return (keys & (2**row_bits - 1)).astype(jnp.int32), jnp.diff(keys >> row_bits) == 0


def _checked(strata: Int[Array, " row"], values: Float[Array, " row"]) -> Int[Array, " row"]:
    """Among a million values some pairs share their leading digits, and are swapped if need be."""
    order, is_tied = _packed(strata, values)
    ordered = values[order]
    is_wrong = is_tied & (jnp.diff(ordered) < 0)
    moves = jnp.diff(jnp.pad(is_wrong, 1).astype(jnp.int32))
    places = jnp.arange(len(order), dtype=jnp.int32) + moves
    has_failed = (is_wrong[1:] & is_wrong[:-1]).any()
    has_failed |= (is_tied & (jnp.diff(ordered[places]) < 0)).any()
    return jax.lax.cond(has_failed, lambda: _plain(strata, values), lambda: order[places])
