"""Compiled programs on disk, found by their arguments' shapes.

JAX's own cache is keyed by the lowered program, so each process must still trace and lower it,
which is most of a short command's time. This one is keyed by all that the program depends on.
"""

import hashlib
import os
import pickle
import platform
import re
import tempfile
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxcause.core.device.hardware import is_cpu
from jaxcause.core.device.naming import full_text, tree_text


class ProgramStore:
    """A file that is missing, damaged, not private or cannot be written means compiling again."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._setting = folder, _setting()
        self._loaded: dict[Any, jax.stages.Compiled] = {}

    def find(
        self,
        function: Callable[..., Any],
        static: Mapping[str, Any],
        dynamic: Mapping[str, Any],
        compiler: Callable[[Callable[..., Any]], Any],
    ) -> "jax.stages.Compiled | None":
        """The program for these arguments, or None if it may depend on more than we can name."""
        try:
            config = jax.config.values
            is_wanted = config["jax_enable_compilation_cache"] and not config["jax_disable_jit"]
            if not (is_wanted and is_cpu() and jax.devices() == jax.devices("cpu")[:1]):
                return None
            leaves, tree = jax.tree.flatten(dynamic)
            shapes = tuple(map(jax.typeof, leaves))
            key = (full_text((function, *static.items())), repr(config), shapes, tree)
            if key in self._loaded:
                return self._loaded[key]
            weak = [shape.weak_type for shape in shapes]
            text = f"{self._setting} {key[:-1]} {weak} {tree_text(tree)}"
        except (TypeError, AttributeError, KeyError):
            return None

        def renamed(**arguments: Any) -> Any:
            return function(**static, **arguments)

        # A name that JAX's cache has not seen, since a program from there is saved without code.
        renamed.__name__ = f"{function.__name__}_{uuid.uuid4().hex}"
        path = self._folder / f"{function.__name__}-{hashlib.sha256(text.encode()).hexdigest()}"
        program = _load(path) or _saved(compiler(renamed).lower(**dynamic).compile(), path)
        return self._loaded.setdefault(key, program)


def is_private(status: os.stat_result) -> bool:
    """Whether only this user can write to it. Windows has no such owners or modes."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _load(path: Path) -> "jax.stages.Compiled | None":
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        with path.open("rb") as file:
            # The open file is asked, so that no other can be put in its place meanwhile.
            if not (is_private(path.parent.stat()) and is_private(os.fstat(file.fileno()))):
                return None
            digest, content = file.read(32), file.read()
        if hashlib.sha256(content).digest() != digest:
            return None
        with ThreadPoolExecutor(1) as meanwhile:
            started = meanwhile.submit(_start_lapack) if b"lapack_" in content else None
            program = deserialize_and_load(*pickle.loads(content))
        if started is not None:
            started.result()
        return program
    except Exception:
        return None


def _saved(program: "jax.stages.Compiled", path: Path) -> "jax.stages.Compiled":
    with suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        content = pickle.dumps(serialize(program))
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            try:
                draft.write(hashlib.sha256(content).digest() + content)
                draft.close()
                os.replace(draft.name, path)
            finally:
                Path(draft.name).unlink(missing_ok=True)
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
    versions = platform.python_version(), jaxlib.__version__, np.__version__, version("optax")
    machine = _processor(), os.cpu_count(), os.environ.get("XLA_FLAGS")
    return repr([source_digest(Path(__file__).parents[1]), versions, machine])


def _processor() -> str:
    """Its instructions where Linux lists them, and otherwise the machine's name."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if re.match(r"(flags|Features)\s*:", line):
                return line
    return platform.node()
