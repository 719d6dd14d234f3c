"""A shorter first call for work that is done in several programs.

Left alone, each is traced and compiled only when the one before has run. A rehearsal walks through
the steps with shapes in place of arrays, so that other cores compile while this one traces.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax

from jaxcause.core.device.contexts import as_here
from jaxcause.core.device.hardware import core_count

# What takes the place of a jitted function's call, during a rehearsal.
stand_in: ContextVar[Callable[..., Any] | None] = ContextVar("stand_in", default=None)
_rehearsed: set[int] = set()


def rehearse(steps: Callable[..., Any], *args: Any) -> None:
    """Start compiling the programs that `steps(*args)` calls. They end up in JAX's own cache.

    It stops at the first step that needs real numbers, or fails: the real run will say why.
    """
    with suppress(Exception):
        leaves, tree = jax.tree.flatten(args)
        shapes = ((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        if (call := hash((steps, tree, *shapes))) in _rehearsed:
            return
        _rehearsed.add(call)
        pool = ThreadPoolExecutor(core_count())
        token = stand_in.set(partial(_submit, pool))
        try:
            steps(*args)
        finally:
            stand_in.reset(token)
            pool.shutdown(wait=False)


def holds(flag: Any) -> bool:
    """For a rare branch on a value. A rehearsal has none, and goes the usual way."""
    return stand_in.get() is None and bool(flag)


def _submit(pool: ThreadPoolExecutor, jitted: Any, *args: Any, **kwargs: Any) -> Any:
    traced = jitted.trace(*args, **kwargs)
    pool.submit(as_here(traced.lower().compile))  # The settings are part of the cache's key.
    return traced.out_info
