"""Compiled programs on disk, found by their arguments' shapes.

JAX's own cache is keyed by the lowered program, so each process must still trace and lower it,
which is most of a short command's time. This one is keyed by all that the program depends on.
"""

import hashlib
import os
import pickle
import platform
import re
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxcause.writing import write_bytes

_CORE = "jaxcause.core."


class ProgramStore:
    """A file that is missing, damaged or cannot be written only means compiling again."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._setting = folder, _setting()
        self._loaded: dict[Any, jax.stages.Compiled] = {}

    def find(
        self,
        function: Callable[..., Any],
        static: Mapping[str, Any],
        dynamic: Mapping[str, Any],
        compiler: Callable[[Callable[..., Any]], Any],
    ) -> jax.stages.Compiled | None:
        """The program for these arguments, or None if it may depend on more than we can name."""
        is_ours = function.__module__.startswith(_CORE) and _is_plain(tuple(static.values()))
        config = jax.config.values
        is_wanted = config["jax_enable_compilation_cache"] and not config["jax_disable_jit"]
        if not (is_ours and is_wanted and _has_one_cpu()):
            return None
        leaves, tree = jax.tree.flatten(dynamic)
        shapes = tuple(map(jax.typeof, leaves))
        key = (function, repr(static), tree, shapes, repr(config))
        if key not in self._loaded:
            if not _has_our_records(tree):
                return None
            weak = [shape.weak_type for shape in shapes]
            text = f"{self._setting} {function.__module__} {key[1:]} {weak}"
            path = self._folder / f"{function.__name__}-{hashlib.sha256(text.encode()).hexdigest()}"
            self._loaded[key] = _load(path) or _saved(
                compiler(_renamed(function)).lower(**static, **dynamic).compile(), path
            )
        return self._loaded[key]


def _renamed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under a name that JAX's cache has not seen: a program from there is saved without code."""

    @wraps(function)
    def renamed(**arguments: Any) -> Any:
        return function(**arguments)

    renamed.__name__ += f"_{uuid.uuid4().hex}"
    return renamed


def _load(path: Path) -> jax.stages.Compiled | None:
    try:
        stored = path.read_bytes()
        digest, content = stored[:32], stored[32:]
        if hashlib.sha256(content).digest() != digest:
            return None
        with ThreadPoolExecutor(1) as meanwhile:
            started = meanwhile.submit(_start_lapack) if b"lapack_" in content else None
            program = serialize_executable.deserialize_and_load(*pickle.loads(content))
        if started is not None:
            started.result()
        return program
    except Exception:
        return None


def _saved(program: jax.stages.Compiled, path: Path) -> jax.stages.Compiled:
    with suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(program))
        write_bytes(path, hashlib.sha256(content).digest() + content)
    return program


@cache
def _start_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers one, which a stored program skips."""
    jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype=np.float32))


def source_digest(folder: Path) -> str:
    """Changes with JAX's version and with any change to the folder's source."""
    digest = hashlib.sha256(jax.__version__.encode())
    for path in sorted(folder.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _setting() -> str:
    """The core's source, the libraries, and the machine, since a home folder may be shared."""
    versions = platform.python_version(), jaxlib.__version__, np.__version__
    machine = _processor(), os.cpu_count(), os.environ.get("XLA_FLAGS")
    return repr([source_digest(Path(__file__).parent / "core"), versions, machine])


def _processor() -> str:
    """Its instructions where Linux lists them, and otherwise the machine's name."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if re.match(r"(flags|Features)\s*:", line):
                return line
    return platform.node()


def _has_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def _is_plain(value: Any) -> bool:
    """Whether its text says all about it. A learner's does not: it may be the user's own code."""
    if isinstance(value, tuple):
        return _is_our_type(type(value)) and all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _has_our_records(tree: Any) -> bool:
    node = tree.node_data()
    if node is None:
        return True
    kind, fixed = node
    is_plain = not isinstance(fixed, tuple) or _is_plain(fixed)
    return _is_our_type(kind) and is_plain and all(map(_has_our_records, tree.children()))


def _is_our_type(kind: type) -> bool:
    return kind.__module__ == "builtins" or kind.__module__.startswith(_CORE)
