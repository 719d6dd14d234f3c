"""How much work is done at once.

A CPU wants blocks that fit its cache. An accelerator wants the largest that fit its memory,
because a kernel launch costs microseconds however little it does.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from operator import index
from typing import Any

import jax

from jaxcause.core.device import hardware
from jaxcause.core.device.lapack import small_lapack_batches

_CACHED_ENTRIES = 2**16
# On an accelerator, a block takes this part of the budget. A simulation's step takes twice that.
_BLOCKS_IN_A_BUDGET = 8
_CACHED_STEP_BYTES, _MOST_CPU_WIDTH = 4 * 2**20, 4096

# JAX keeps a function's traces apart by the value of this context.
_allowed: Any = jax.make_user_context() if hasattr(jax, "make_user_context") else nullcontext


def block_size(count: int, entries: int, *, cpu: int | None = None) -> int:
    """How many of `count` items to take at once, if each needs `entries` numbers meanwhile.

    `cpu` is a size that was measured to suit a CPU better than the cache's own.
    """
    if hardware.is_cpu():
        size = cpu or _CACHED_ENTRIES // max(1, entries)
    else:
        size = (getattr(_allowed, "value", None) or _block_bytes(1, None)) // (8 * max(1, entries))
    return max(1, min(count, size))


def working_sizes(*sizes: int) -> list[int]:
    """The sizes worth a program each, rising. An accelerator does all its work at the largest."""
    return sorted(set(sizes)) if hardware.is_cpu() else [max(sizes)]


def unbatched_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap` on a CPU, run `function` once for each member of the batch.

    Each run then stays in the cache and stops when it is done, not when the slowest is.
    """
    sequential = getattr(getattr(jax, "custom_batching", None), "sequential_vmap", None)
    if sequential is None or not hardware.is_cpu():
        return function
    # `vmap` traces it anew, after any guard around it has done its work.
    return sequential(small_lapack_batches(function))


def step_width(replicate_bytes: int, budget: int) -> int:
    """How many replicates of a simulation one device should vectorise."""
    if hardware.is_cpu():
        budget = min(budget, _CACHED_STEP_BYTES, _MOST_CPU_WIDTH * replicate_bytes)
    return max(1, budget // replicate_bytes)


def step_threads() -> int:
    """How many steps run at once: enough for every core, or two to keep accelerators fed."""
    return -(-hardware.core_count() // len(hardware.local_devices())) if hardware.is_cpu() else 2


def step_memory() -> int:
    """The bytes that all steps in progress may take on one device."""
    return hardware.device_memory() // (4 if hardware.is_cpu() else 2)


def blocks_for(width: int | None = None, memory: int | None = None) -> AbstractContextManager[Any]:
    """Within it, the blocks of `width` data sets together fit an accelerator's budget, `memory`.

    The default width is that of the `vmap`s around the caller.
    """
    if hardware.is_cpu():
        return nullcontext()
    size = _block_bytes(width or _vmapped_width(), memory)
    return _allowed(min(size, getattr(_allowed, "value", None) or size))


def _block_bytes(width: int, memory: int | None) -> int:
    budget = hardware.own_share(memory or step_memory())
    return max(1, budget // max(_BLOCKS_IN_A_BUDGET, 2 * width))


def _vmapped_width() -> int:
    width = 1
    with suppress(ImportError, TypeError):  # An exported program may have a symbolic width.
        from jax.extend.core import find_top_trace

        trace = find_top_trace(())
        while trace is not None:
            width *= index(getattr(getattr(trace, "axis_data", None), "size", 1))
            trace = getattr(trace, "parent_trace", None)
    return width
