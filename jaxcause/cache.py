"""Keeping compiled programs between processes."""

import os
import sys
from pathlib import Path


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Turn on JAX's persistent cache, so that a new process skips compiling what an earlier did.

    This is the only function that changes JAX's settings for the whole process. The folder is
    `folder`, else the one JAX already has, else `jaxcause` in the user's cache folder. What it
    holds is run as code, so nobody else should be able to write to it.
    """
    import jax

    from jaxcause.core.device.compiling import keep_programs_in
    from jaxcause.programs import ProgramStore

    path = Path(
        folder or jax.config.values["jax_compilation_cache_dir"] or _user_cache() / "jaxcause"
    )
    path.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    keep_programs_in(ProgramStore(path / "programs"))
    return path


def _user_cache() -> Path:
    if chosen := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
