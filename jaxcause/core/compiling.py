"""`jax.jit` with compiler settings that shorten a first call.

On a CPU a first call is nearly all compilation, and XLA's older code generator with fewer LLVM
passes takes a third of the time for programs that run as fast. JAX accepts such settings only on
the outermost `jit`, so inside someone else's transformation this is plain `jax.jit`.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from inspect import signature
from typing import Any, TypeVar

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


def quick_jit(
    *static: str, donate: str | None = None
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """A decorator: `@quick_jit()`, or `@quick_jit("folds")` to name static arguments."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        jit = partial(jax.jit, static_argnames=static, donate_argnames=donate)

        def compiler(body: Callable[..., Result]) -> Any:
            return jit(body, compiler_options=quick_options())

        inner, outermost = jit(function), cache(partial(compiler, function))
        parameters = signature(function)

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Result:
            if get_opaque_trace_state() != _OUTERMOST:
                return inner(*args, **kwargs)
            if _store is not None:
                given = parameters.bind(*args, **kwargs).arguments
                fixed = {name: given.pop(name) for name in static if name in given}
                if (program := _store.find(function, fixed, given, compiler)) is not None:
                    return program(**given)
            return outermost()(*args, **kwargs)

        return call

    return decorate


@quick_jit()
def seed_key(seed: int) -> PRNGKeyArray:
    """`jax.random.key`, as one program that can be stored."""
    return jax.random.key(seed)
