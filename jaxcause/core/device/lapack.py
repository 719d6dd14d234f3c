"""A way around a deadlock in jaxlib's batched linear algebra on a CPU.

In version 0.10, a large batch of factorisations is split over XLA's thread pool, and the pool's
own thread waits for the parts. Once as many such calls are in progress as there are cores, none can
end. Small batches are not split, so we turn each large one into a loop over small ones.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any

import jax
import jaxlib

from jaxcause.core.blocks import map_blocks
from jaxcause.core.device.hardware import is_cpu

# jaxlib splits a call from 200,000 operations on.
_OPERATIONS = 190_000
# Upper bounds on its count for one matrix, in units of rows x columns x the shorter side.
_COSTS = {"cholesky": 1, "lu": 1, "triangular_solve": 1, "tridiagonal_solve": 40}
_COSTS |= dict.fromkeys(("qr", "geqrf", "geqp3", "householder_product", "ormqr"), 10)
_COSTS |= dict.fromkeys(("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"), 40)
# 0.12.1 splits no batch.
_IS_AFFECTED = jaxlib.__version__.startswith(("0.10.", "0.11.", "0.12.0"))

Function = Callable[..., Any]
Replace = Callable[[Any], Function | None]

is_guarded: ContextVar[bool] = ContextVar("is_guarded", default=False)


@contextmanager
def under_guard() -> Iterator[None]:
    """What is traced within it will be guarded as a whole, so its parts need not be."""
    token = is_guarded.set(True)
    try:
        yield
    finally:
        is_guarded.reset(token)


def small_lapack_batches(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, with no LAPACK call large enough to deadlock.

    The core's estimators and `simulate` apply it themselves. For linear algebra of your own, apply
    it inside `jit` and outside every `vmap`. On an accelerator, it does nothing.
    """
    return _replacing(function, _in_a_loop)


def small_under_any_vmap(function: Function) -> Function:
    """The same, and it stays so under later `vmap`s. It takes longer to trace."""
    return _replacing(function, lambda equation: _guarded_when_batched(_operation(equation)))


def _replacing(function: Function, replace: Replace) -> Function:
    @wraps(function)
    def guarded(*args: Any) -> Any:
        if _IS_AFFECTED and is_cpu() and not getattr(jax.config, "jax_disable_jit", False):
            with under_guard():
                traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
            with suppress(ImportError, AttributeError):
                from jax.extend.core import jaxpr_as_fun

                leaves = jaxpr_as_fun(_rewrite(traced, replace, {}))(*jax.tree.leaves(args))
                return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
        return function(*args)

    return guarded


def _rewrite(item: Any, replace: Replace, done: dict[Any, Any]) -> Any:
    """A program, or any parameter of one. What needs no change is returned as the same object."""
    if isinstance(item, tuple):
        parts = [_rewrite(part, replace, done) for part in item]
        return item if _are_same(parts, item) else getattr(item, "_make", tuple)(parts)
    if not hasattr(item, "eqns"):
        return item
    if item not in done:
        if (inner := getattr(item, "jaxpr", item)) is not item:
            jaxpr = _rewrite(inner, replace, done)
            done[item] = item if jaxpr is inner else item.replace(jaxpr=jaxpr)
        else:
            equations = [_rewrite_equation(equation, replace, done) for equation in item.eqns]
            done[item] = item if _are_same(equations, item.eqns) else item.replace(eqns=equations)
    return done[item]


def _are_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _rewrite_equation(equation: Any, replace: Replace, done: dict[Any, Any]) -> Any:
    if equation.primitive.name not in _COSTS:
        params = {key: _rewrite(value, replace, done) for key, value in equation.params.items()}
        is_same = _are_same(params.values(), equation.params.values())
        return equation if is_same else equation.replace(params=params)
    if (stand_in := replace(equation)) is None:
        return equation
    (call,) = jax.make_jaxpr(jax.jit(stand_in))(*(each.aval for each in equation.invars)).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _operation(equation: Any) -> Function:
    return lambda *operands: jax.tree.leaves(equation.primitive.bind(*operands, **equation.params))


def _in_a_loop(equation: Any) -> Function | None:
    name, first = equation.primitive.name, equation.invars[0].aval.shape
    batch = first[:-1] if name == "tridiagonal_solve" else first[:-2]
    arrays = (*equation.invars, *equation.outvars)
    entries = max(math.prod(array.aval.shape[len(batch) :]) for array in arrays)
    side = 1 if name == "tridiagonal_solve" else min(first[-2:])
    count = math.prod(batch)
    if not isinstance(count * entries, int):  # An exported program may have symbolic shapes.
        return None
    at_once = max(1, _OPERATIONS // max(1, _COSTS[name] * entries * side))

    def in_a_loop(*operands: jax.Array) -> list[jax.Array]:
        stacked = [operand.reshape(count, *operand.shape[len(batch) :]) for operand in operands]
        results = map_blocks(lambda one: _operation(equation)(*one), stacked, at_once)
        return [result.reshape(*batch, *result.shape[1:]) for result in results]

    return in_a_loop if count > at_once else None


def _guarded_when_batched(operation: Function) -> Function:
    def batch(_: int, is_batched: list[bool], *operands: jax.Array) -> tuple[Any, list[bool]]:
        batched = jax.vmap(operation, [0 if each else None for each in is_batched])
        results = _guarded_when_batched(batched)(*operands)
        return results, [True] * len(results)

    guarded = jax.custom_batching.custom_vmap(small_lapack_batches(lambda *each: operation(*each)))
    guarded.def_vmap(batch)
    # A custom `vmap` has no reverse derivative, so derivatives are those of the plain operation.
    differentiable = jax.custom_jvp(lambda *operands: guarded(*operands))
    differentiable.defjvp(partial(jax.jvp, operation))
    return lambda *operands: differentiable(*operands)
