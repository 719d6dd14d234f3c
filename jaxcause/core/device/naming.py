"""Describing a call's static part in full, which can be done only if it holds no user's code."""

from dataclasses import fields, is_dataclass
from inspect import isfunction
from typing import Any

import jax

_CORE = "jaxcause.core."


def full_text(value: Any) -> str:
    """Text that says all about a value. What may hold the user's own code is a `TypeError`."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return repr(value)
    if isinstance(value, type) or isfunction(value):
        is_ours = value.__module__ == "builtins" or value.__module__.startswith(_CORE)
        if is_ours and "<" not in value.__qualname__:  # A closure or lambda has no name of its own.
            return f"{value.__module__}.{value.__qualname__}"
    elif is_dataclass(value):
        return full_text((kind, *(getattr(value, field.name) for field in fields(value))))
    elif isinstance(value, tuple | list):
        return f"{full_text(kind)}({', '.join(map(full_text, value))})"
    raise TypeError(kind)


def tree_text(tree: Any) -> str:
    return f"{full_text(tree.node_data())}[{', '.join(map(tree_text, tree.children()))}]"


def is_all_ours(*values: Any) -> bool:
    """Whether these trees hold only arrays, plain values and the core's own code."""
    leaves, tree = jax.tree.flatten(values)
    try:
        tree_text(tree)
        full_text([leaf for leaf in leaves if not hasattr(leaf, "dtype")])
    except TypeError:
        return False
    return True
