"""Two cores for work that is many small factorisations, one after another."""

import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

from jaxcause.core.device import hardware, rehearsal
from jaxcause.core.device.compiling import is_outermost
from jaxcause.core.device.contexts import as_here

First = TypeVar("First")
Second = TypeVar("Second")

_libraries = cache(ThreadpoolController)
_lock, _limits, _users = threading.Lock(), ExitStack(), 0


def side_by_side(first: Callable[[], First], second: Callable[[], Second]) -> tuple[First, Second]:
    """Both results. Outside a trace, a CPU runs them at once; JAX would queue them."""
    is_running = is_outermost() and rehearsal.stand_in.get() is None
    if not (is_running and hardware.is_cpu() and hardware.core_count() > 1):
        return first(), second()
    with one_blas_thread(), ThreadPoolExecutor(1) as pool:
        started = pool.submit(as_here(lambda: jax.block_until_ready(second())))
        return jax.block_until_ready(first()), started.result()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """LAPACK's idle threads spin, on cores that we need. The last to leave restores them."""
    global _users
    if "scipy.linalg" not in sys.modules:  # jaxlib loads it with the first program that needs it.
        yield
        return
    with _lock:
        if not _users:
            _limits.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()
