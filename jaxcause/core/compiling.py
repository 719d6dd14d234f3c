"""`jax.jit` with compiler settings that shorten a first call.

On a CPU a first call is nearly all compilation, and XLA's older code generator with fewer LLVM
passes takes a third of the time for programs that run as fast. JAX accepts such settings only on
the outermost `jit`, so inside someone else's transformation this is plain `jax.jit`.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

Result = TypeVar("Result")

_QUICK_ON_CPU: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
}

with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()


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
        @cache
        def jitted(is_outermost: bool) -> Any:
            options = quick_options() if is_outermost else None
            return jax.jit(
                function, static_argnames=static, donate_argnames=donate, compiler_options=options
            )

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Result:
            return jitted(get_opaque_trace_state() == _OUTERMOST)(*args, **kwargs)

        return call

    return decorate
