"""Keeping compiled programs between processes."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from jaxcause.errors import Notes


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path | str:
    """Turn on JAX's persistent cache, so that a new process skips compiling what an earlier did.

    This is the only function that changes JAX's settings for the whole process. The folder is
    `folder`, else the one JAX already has, else `jaxcause` in the user's cache folder. What it
    holds is run as code, so a new folder is private, and one that others may write to is not used:
    the cache is turned off, with a warning. An address such as `gs://bucket` is left to JAX, and
    returned as text.
    """
    import jax

    from jaxcause.core.device.store import ProgramStore

    given = folder or jax.config.values["jax_compilation_cache_dir"] or _user_cache() / "jaxcause"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if address := as_address(given):
        _use(address, None)
        return address

    path = Path(given).expanduser().absolute()
    for missing in reversed([each for each in (path, *path.parents) if not each.is_dir()]):
        missing.mkdir(mode=0o700, exist_ok=True)
    if (exposed := _exposed(path)) is None:
        _use(str(path), ProgramStore(path / "programs"))
    else:
        _use(None, None)
        Notes().warn(
            f"Compiled programs are not kept, because other users may write to {exposed} and what "
            f"the cache holds is run as code. Name a new folder, or remove {path} if it holds "
            "nothing else."
        )
    return path


def as_address(place: str | os.PathLike[str]) -> str | None:
    """Its text if it is like `gs://bucket`, even after a `Path` has made one slash of the two."""
    if found := re.match(r"([A-Za-z][\w+.-]+):/(/?)(.*)", os.fspath(place)):
        scheme, is_whole, rest = found.groups()
        return f"{scheme}://{'/' if scheme == 'file' and not is_whole else ''}{rest}"
    return None


def _use(folder: str | None, store: object) -> None:
    import jax

    from jaxcause.core.device.compiling import keep_programs_in

    jax.config.update("jax_compilation_cache_dir", folder)
    keep_programs_in(store)
    with suppress(ImportError):  # Once it has opened a folder, JAX keeps to it.
        from jax.experimental.compilation_cache.compilation_cache import reset_cache

        reset_cache()


def _exposed(folder: Path) -> Path | None:
    """The folder, or an entry of JAX's that others can reach, if they may write to it."""
    from jaxcause.core.device.store import is_private

    status = folder.stat()
    if not is_private(status):
        return folder
    for entry in folder.glob("*-cache") if status.st_mode & 0o011 else ():
        with suppress(FileNotFoundError):
            if not is_private(entry.stat()):
                return entry
    return None


def _user_cache() -> Path:
    if chosen := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
