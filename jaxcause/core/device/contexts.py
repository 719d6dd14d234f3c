"""JAX's settings belong to a thread, so work that moves to another takes them along."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

# Those that change a program's numbers and that a thread can set for itself.
_CARRIED = (
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
)


def current_settings(*more: str) -> dict[str, Any]:
    """This thread's, for another thread or process to have `applied`."""
    names = [name for name in (*_CARRIED, *more) if hasattr(jax, name)]
    return {name: getattr(jax.config, f"jax_{name}") for name in names}


@contextmanager
def applied(settings: dict[str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


def as_here(work: Callable[[], Result]) -> Callable[[], Result]:
    """`work`, to run on another thread under this one's settings."""
    return applied(current_settings("enable_x64", "default_device"))(work)
