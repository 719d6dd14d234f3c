"""`jax.jit` with compiler settings that shorten a first call.

On a CPU a first call is nearly all compilation, and XLA's older code generator with fewer LLVM
passes takes a third of the time for programs that run as fast. JAX accepts such settings only on
the outermost `jit`, so inside someone else's transformation this is plain `jax.jit`.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from inspect import signature
from typing import Any, TypeVar, overload

import jax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PRNGKeyArray

Result = TypeVar("Result")

_QUICK_ON_CPU: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
}

with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()

_store: Any = None


def keep_programs_in(store: Any) -> None:
    """Look in a `jaxcause.programs.ProgramStore` before tracing a call."""
    global _store
    _store = store


@cache
def quick_options() -> dict[str, Any]:
    """Those of the settings that this version of XLA knows; none on another device."""
    if jax.default_backend() != "cpu":
        return {}
    if _is_accepted(_QUICK_ON_CPU):
        return _QUICK_ON_CPU
    return {name: value for name, value in _QUICK_ON_CPU.items() if _is_accepted({name: value})}


def _is_accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _with_full_products(function: Callable[..., Result]) -> Callable[..., Result]:
    """Left to itself, a GPU multiplies float32 matrices with a 10-bit mantissa."""

    @wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise


@overload
def jit(function: Callable[..., Result], /) -> Callable[..., Result]: ...


@overload
def jit(
    *, static_argnames: str | tuple[str, ...] = (), donate_argnames: str | None = None
) -> Callable[[Callable[..., Result]], Callable[..., Result]]: ...


def jit(
    function: Any = None,
    /,
    *,
    static_argnames: str | tuple[str, ...] = (),
    donate_argnames: str | None = None,
) -> Any:
    """`jax.jit` as a decorator, with or without its arguments."""
    if function is None:
        return partial(jit, static_argnames=static_argnames, donate_argnames=donate_argnames)
    function = _with_full_products(function)
    static = (static_argnames,) if isinstance(static_argnames, str) else static_argnames
    plain_jit = partial(jax.jit, static_argnames=static, donate_argnames=donate_argnames)

    def compiler(body: Callable[..., Any]) -> Any:
        return plain_jit(body, compiler_options=quick_options())

    inner, outermost = plain_jit(function), cache(partial(compiler, function))
    parameters = signature(function)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if get_opaque_trace_state() != _OUTERMOST:
            return inner(*args, **kwargs)
        if _store is not None:
            given = parameters.bind(*args, **kwargs).arguments
            fixed = {name: given.pop(name) for name in static if name in given}
            if (program := _store.find(function, fixed, given, compiler)) is not None:
                return program(**given)
        return outermost()(*args, **kwargs)

    return call


@jit
def seed_key(seed: int) -> PRNGKeyArray:
    """`jax.random.key`, as one program that can be stored."""
    return jax.random.key(seed)
