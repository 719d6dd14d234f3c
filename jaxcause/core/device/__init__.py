"""All that depends on the device. The mathematics imports from here and never asks which it is.

Whatever a version of JAX lacks is done without, down to plain `jax.jit`.
"""

from jaxcause.core.device.compiling import compile_ahead, jit, seed_key
from jaxcause.core.device.constants import convert_afresh
from jaxcause.core.device.lapack import small_lapack_batches
from jaxcause.core.device.rehearsal import holds
from jaxcause.core.device.sizes import block_size, unbatched_on_cpu, working_sizes
from jaxcause.core.device.sorting import argsort_within, sort
from jaxcause.core.device.sums import add_up
from jaxcause.core.device.threads import side_by_side

convert_afresh()

__all__ = [
    "add_up",
    "argsort_within",
    "block_size",
    "compile_ahead",
    "holds",
    "jit",
    "seed_key",
    "side_by_side",
    "small_lapack_batches",
    "sort",
    "unbatched_on_cpu",
    "working_sizes",
]
