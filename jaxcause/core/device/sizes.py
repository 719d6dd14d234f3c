"""How much work is done at once.

A CPU wants blocks that fit its cache. An accelerator wants the largest that fit its memory,
because a kernel launch costs microseconds however little it does.
"""

from collections.abc import Callable
from typing import Any

import jax

_CACHED_ENTRIES = 2**16
_ACCELERATOR_ENTRIES = 2**29


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def block_size(count: int, entries: int, *, cpu: int | None = None) -> int:
    """How many of `count` items to take at once, if each needs `entries` numbers meanwhile.

    `cpu` is a size that was measured to suit a CPU better than the cache's own.
    """
    if is_cpu():
        size = cpu or _CACHED_ENTRIES // max(1, entries)
    else:
        size = _ACCELERATOR_ENTRIES // max(1, entries)
    return max(1, min(count, size))


def unbatched_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap` on a CPU, run `function` once for each member of the batch.

    Each run then stays in the cache and stops when it is done, not when the slowest is.
    """
    return jax.custom_batching.sequential_vmap(function) if is_cpu() else function
