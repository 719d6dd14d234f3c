"""What a traced program computes, as a hash that is the same in every process.

The lowered text will not do: lowering is slow, and from JAX 0.12 it leaves out large constants.
"""

import hashlib
import math
import re
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


class Survey(NamedTuple):
    """`digest` changes with the operations and constants, and not with names or comments.

    An opaque program calls Python code, of which the digest says nothing. `arrays` are its
    constants, each with its text at the time, by their ids.
    """

    digest: str
    largest_bytes: int
    has_float32: bool
    is_opaque: bool
    arrays: dict[int, tuple[str, Any]]

    def is_current(self) -> bool:
        """From JAX 0.12, a compiled program reads large constants where the user can write."""
        return all(_array_text(array) == text for text, array in self.arrays.values())


_surveyed: WeakKeyDictionary[Any, Survey] = WeakKeyDictionary()


def survey(program: Any) -> Survey:
    """Of a jaxpr, closed or open. The core's are traced once, and so are surveyed once."""
    if program not in _surveyed:
        _surveyed[program] = _survey(program)
    return _surveyed[program]


def _survey(program: Any) -> Survey:
    jaxpr = getattr(program, "jaxpr", program)
    names: dict[Any, str] = {}
    constants: dict[int, tuple[str, Any]] = {}
    inner: list[Survey] = []
    is_opaque = False

    def define(variables: list[Any]) -> str:
        for variable in variables:
            names[variable] = str(len(names))
        return " ".join(str(variable.aval) for variable in variables)

    def constant(value: Any) -> str:
        text = _array_text(value)
        if np.ndim(value):
            constants[id(value)] = text, value
        return text

    def use(atoms: list[Any]) -> str:
        return " ".join(
            f"{atom.aval}={constant(atom.val)}" if hasattr(atom, "val") else names[atom]
            for atom in atoms
        )

    lines = list(map(constant, getattr(program, "consts", ())))
    lines.append(define([*jaxpr.constvars, *jaxpr.invars]))
    for equation in jaxpr.eqns:
        known = len(inner)
        params = {name: value for name, value in equation.params.items() if name != "name"}
        text = " ".join(f"{name}={_text(params[name], inner)}" for name in sorted(params))
        if len(inner) == known:  # A function beside a jaxpr is only a rule for transforming it.
            is_opaque |= bool(_ADDRESS.search(text)) or "callback" in params
        # The context holds settings that act when lowering, such as how random bits are made.
        operation = f"{equation.primitive} {_ADDRESS.sub('', text)} {equation.ctx}"
        lines.append(f"{operation} {use(equation.invars)} {define(equation.outvars)}")
    lines.append(use(jaxpr.outvars))

    arrays = [variable.aval for variable in names if hasattr(variable.aval, "dtype")]
    sizes = [math.prod(array.shape) * array.dtype.itemsize for array in arrays]
    return Survey(
        hashlib.sha256("\n".join(lines).encode()).hexdigest(),
        max([8, *sizes, *(part.largest_bytes for part in inner)]),
        any(array.dtype == np.float32 for array in arrays) or any(p.has_float32 for p in inner),
        is_opaque or any(part.is_opaque for part in inner),
        constants | {at: each for part in inner for at, each in part.arrays.items()},
    )


def _text(parameter: Any, inner: list[Survey]) -> str:
    """Programs within the parameter are added to `inner`."""
    if hasattr(parameter, "eqns"):
        inner.append(survey(parameter))
        return inner[-1].digest
    if hasattr(parameter, "random_bits"):
        return parameter.name
    if isinstance(parameter, tuple | list):
        return f"({', '.join(_text(part, inner) for part in parameter)})"
    if isinstance(parameter, set | frozenset):
        return repr(sorted(_text(part, inner) for part in parameter))
    if isinstance(parameter, np.ndarray | jax.Array):
        return _array_text(parameter)
    if callable(parameter) and not isinstance(parameter, type):
        return f"function at {id(parameter):#x}"
    return repr(parameter)


def _array_text(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
