"""A way around a deadlock in jaxlib 0.10's batched linear algebra on a CPU.

A large batch of factorisations is split over XLA's thread pool, and the pool's own thread waits
for the parts. Once as many such calls are in progress as there are cores, none can end. Small
batches are not split, so we turn each large one into a loop over small ones.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
from jax.extend import core

# jaxlib splits a call from 200,000 operations on.
_OPERATIONS = 190_000
# Upper bounds on its count for one matrix, in units of rows x columns x the shorter side.
_COSTS = {"cholesky": 1, "lu": 1, "triangular_solve": 1, "tridiagonal_solve": 40}
_COSTS |= dict.fromkeys(("qr", "geqrf", "geqp3", "householder_product", "ormqr"), 10)
_COSTS |= dict.fromkeys(("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"), 40)
_IS_AFFECTED = jaxlib.__version__.startswith(("0.10.", "0.11."))


def small_lapack_batches(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, with no LAPACK call large enough to deadlock.

    Apply it inside `jit` and outside every `vmap`. On an accelerator it changes nothing.
    """

    @functools.wraps(function)
    def guarded(*args: Any) -> Any:
        if not _IS_AFFECTED or jax.default_backend() != "cpu":
            return function(*args)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        leaves = core.jaxpr_as_fun(_rewrite(traced))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return guarded


def _rewrite(item: Any) -> Any:
    """A program, or any parameter of one. What needs no change is returned as the same object."""
    if isinstance(item, core.ClosedJaxpr):
        jaxpr = _rewrite(item.jaxpr)
        return item if jaxpr is item.jaxpr else item.replace(jaxpr=jaxpr)
    if isinstance(item, core.Jaxpr):
        equations = [_rewrite_equation(equation) for equation in item.eqns]
        return item if _are_same(equations, item.eqns) else item.replace(eqns=equations)
    if isinstance(item, tuple):
        parts = [_rewrite(part) for part in item]
        if not _are_same(parts, item):
            return item._make(parts) if hasattr(item, "_make") else tuple(parts)
    return item


def _are_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _rewrite_equation(equation: Any) -> Any:
    name = equation.primitive.name
    if name not in _COSTS:
        params = {key: _rewrite(value) for key, value in equation.params.items()}
        is_same = _are_same(params.values(), equation.params.values())
        return equation if is_same else equation.replace(params=params)

    first = equation.invars[0].aval.shape
    batch = first[:-1] if name == "tridiagonal_solve" else first[:-2]
    arrays = (*equation.invars, *equation.outvars)
    entries = max(math.prod(array.aval.shape[len(batch) :]) for array in arrays)
    side = 1 if name == "tridiagonal_solve" else min(first[-2:])
    at_once = max(1, _OPERATIONS // max(1, _COSTS[name] * entries * side))
    count = math.prod(batch)
    if count <= at_once:
        return equation

    def in_a_loop(*operands: jax.Array) -> list[jax.Array]:
        stacked = [operand.reshape(count, *operand.shape[len(batch) :]) for operand in operands]
        results = jax.lax.map(
            lambda one: equation.primitive.bind(*one, **equation.params),
            stacked,
            batch_size=at_once if at_once > 1 else None,
        )
        return [result.reshape(*batch, *result.shape[1:]) for result in jax.tree.leaves(results)]

    (call,) = jax.make_jaxpr(jax.jit(in_a_loop))(*(each.aval for each in equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)
