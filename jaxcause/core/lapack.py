"""The guard for a large `vmap` of your own around a core function, on a CPU."""

from jaxcause.core.device import small_lapack_batches

__all__ = ["small_lapack_batches"]
