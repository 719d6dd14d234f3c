"""What no implementation can avoid: a Gram product, random numbers, or exponentials."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcause.core.device import jit

_VALUES, _EXPONENTIALS_A_VALUE = 2**18, 27


class Floor(NamedTuple):
    """The floor is `times` the time of `call`."""

    name: str
    call: Callable[[], Any]
    times: float = 1.0


def gram(rows: int, columns: int, times: float = 1.0) -> Floor:
    matrix = np.random.default_rng(0).random((rows, columns))
    return Floor("Gram", lambda: matrix.T @ matrix, times)


def random_numbers(count: int, law: str = "standard_normal") -> Floor:
    draw = getattr(np.random.default_rng(0), law)
    return Floor("draws", partial(draw, out=np.empty(_VALUES)), count / _VALUES)


def exponentials(count: float, dtype: type) -> Floor:
    """At the rate of one fused kernel, on all cores, with its data in the cache."""
    with jax.enable_x64(True):
        values = jnp.asarray(np.random.default_rng(0).random(_VALUES), dtype)

    def call() -> jax.Array:
        with jax.enable_x64(True):
            return _sum_of_exponentials(values)

    return Floor("exp", call, count / (_VALUES * _EXPONENTIALS_A_VALUE))


@jit
def _sum_of_exponentials(values: jax.Array) -> jax.Array:
    return reduce(jnp.add, (jnp.exp(-(k + 2) * values) for k in range(_EXPONENTIALS_A_VALUE)))
