"""What every estimator takes: frozen settings, and arrays of one float type."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

from jaxcause.core.checks import check_number, plain

T = TypeVar("T")


def static(default: T) -> T:
    """Marks a setting that sets a shape or picks a branch: a new value compiles a new program."""
    return field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True)
def settings_class(kind: type[T]) -> type[T]:
    """A frozen dataclass and a pytree, whose leaves are the fields not marked `static`.

    `__post_init__` checks what a caller makes, and not the copies that JAX makes.
    """
    made: Any = dataclass(frozen=True, kw_only=True)(kind)
    fixed = [each.name for each in fields(made) if each.metadata.get("static")]
    free = [each.name for each in fields(made) if each.name not in fixed]

    def flatten(settings: T) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        values = vars(settings)
        return tuple(values[name] for name in free), tuple(values[name] for name in fixed)

    def unflatten(fixed_values: tuple[Any, ...], leaves: Any) -> T:
        settings = object.__new__(kind)
        vars(settings).update(zip([*fixed, *free], [*fixed_values, *leaves], strict=True))
        return settings

    jax.tree_util.register_pytree_node(kind, flatten, unflatten)
    return kind


def check_field(
    settings: Any, name: str, *limits: Any, check: Callable[..., Any] = check_number, **options: Any
) -> None:
    """Check a setting, and keep it as a plain Python value. A traced one cannot be checked."""
    value = getattr(settings, name)
    if not isinstance(value, jax.core.Tracer):
        object.__setattr__(settings, name, check(name, plain(value), *limits, **options))


def as_floats(*arrays: Any) -> tuple[Any, ...]:
    """The arrays in their common float type; whole numbers and booleans too. None stays None."""
    given = [None if array is None else jnp.asarray(array) for array in arrays]
    dtype = jnp.result_type(*(array for array in given if array is not None), float)
    return tuple(None if array is None else array.astype(dtype) for array in given)
