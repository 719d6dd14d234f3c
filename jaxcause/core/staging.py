"""Control flow between jitted steps, which runs in Python when nothing is being traced.

One function then serves as a whole under `jit`, and step by step for a facade, which compiles
only the branch that it takes and can call code from outside JAX.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int


def branch(index: Int[Array, ""], branches: Sequence[Callable[[], Any]]) -> Any:
    """`lax.switch`. A rehearsal, which knows only shapes, takes the first branch."""
    if len(branches) == 1 or isinstance(index, jax.ShapeDtypeStruct):
        return branches[0]()
    return jax.lax.switch(index, branches) if _is_traced(index) else branches[int(index)]()


def each(function: Callable[[Any, Any], Any], shared: Any, items: Any) -> Any:
    """`lax.map` of `function(shared, item)`."""
    if _is_traced(shared):
        return jax.lax.map(lambda item: function(shared, item), items)
    return jax.tree.map(lambda *all: jnp.stack(all), *(function(shared, item) for item in items))


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
