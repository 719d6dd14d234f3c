"""When two settings, or two experiments, count as the same."""

import dataclasses
import dis
import functools
import hashlib
import inspect
import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np

from jaxcause.errors import InputError


def describe(value: Any) -> Any:
    """A setting as JSON data that is the same in every process, with 1 equal to 1.0."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = np.asarray(value).tolist()
    if value is None or isinstance(value, bool | str | int):
        return value
    if isinstance(value, numbers.Real):
        number = float(value)
        return int(number) if number.is_integer() else number if np.isfinite(number) else str(value)
    if isinstance(value, Mapping):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted((describe(item) for item in value), key=repr)
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    if dataclasses.is_dataclass(value):
        return {type(value).__qualname__: describe(dataclasses.asdict(value))}  # type: ignore[arg-type]
    if " at 0x" in repr(value):
        raise InputError(
            f"The scenario value {value!r} has no description that lasts beyond this process. "
            "Use numbers, text, functions or dataclasses."
        )
    return repr(value)


class _ByIdentity:
    """Stands for an unhashable object, and keeps it alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


def cache_key(value: Any, depth: int = 8) -> Any:
    """A key that is equal for values that trace to the same program, within this process."""
    if depth == 0:  # A container may hold itself.
        return _ByIdentity(value)
    if isinstance(value, functools.partial):
        return cache_key((value.func, value.args, value.keywords), depth)
    if isinstance(value, dict):
        return (type(value), *((name, cache_key(item, depth - 1)) for name, item in value.items()))
    if isinstance(value, list | tuple):
        return (type(value), *(cache_key(item, depth - 1) for item in value))
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, value.dtype, hashlib.sha256(value.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return type(value), value


def surroundings(function: Any) -> Hashable:
    """The outer variables that a function, or a helper from its module, reads.

    Tracing bakes them in. A notebook that changes one must get a new program, not the cached one.
    """
    seen: dict[Any, Hashable] = {}
    pending = [function]
    while pending:
        current = pending.pop()
        while isinstance(current, functools.partial):
            current = current.func
        if inspect.ismethod(current) or not inspect.isfunction(current):
            owner = getattr(current, "__self__", current)
            seen[id(owner)] = cache_key(dict(getattr(owner, "__dict__", {})))
        elif current not in seen:
            outer = _outer_variables(current)
            seen[current] = cache_key(outer)
            pending += [
                value
                for value in outer.values()
                if inspect.isfunction(value) and value.__module__ == current.__module__
            ]
    return tuple(seen.values())


def _outer_variables(function: Any) -> dict[str, Any]:
    names: set[str] = set()
    codes = [function.__code__]
    while codes:
        code = codes.pop()
        names.update(op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
        codes += filter(inspect.iscode, code.co_consts)
    outer = {name: function.__globals__[name] for name in sorted(names & set(function.__globals__))}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            outer[name] = cell.cell_contents
        except ValueError:
            continue  # Not assigned yet.
    return outer
