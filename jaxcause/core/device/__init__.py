"""All that depends on the device. The mathematics imports from here and never asks which it is.

Whatever a version of JAX lacks is done without, down to plain `jax.jit`.
"""

from jaxcause.core.device.compiling import jit, seed_key
from jaxcause.core.device.lapack import small_lapack_batches
from jaxcause.core.device.sizes import block_size, unbatched_on_cpu

__all__ = ["block_size", "jit", "seed_key", "small_lapack_batches", "unbatched_on_cpu"]
