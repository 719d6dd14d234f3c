"""Timing and memory measurement. Run a benchmark from the root, as `python -m bench.NAME`."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import pandas as pd


class Timing(NamedTuple):
    first: float
    warm: float
    result: Any


def timed(call: Callable[[], Any], repeats: int = 5) -> Timing:
    """Seconds for the first call, and the median of `repeats` more (the first again if 0)."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], statistics.median(seconds[1:] or seconds), result)


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's `ru_maxrss` is inherited from the parent; this is not.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call a module-level function in a fresh interpreter, for its own peak memory or start."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def shared_file(name: str, published: str) -> Path | None:
    """A file under $JAXCAUSE_SHARED, or None after saying where it is published."""
    folder = os.environ.get("JAXCAUSE_SHARED")
    if folder and (Path(folder) / name).exists():
        return Path(folder) / name
    print(f"Skipped: set JAXCAUSE_SHARED to a folder that holds {name} (from {published}).")
    return None


def report(title: str, rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format, na_rep="")
    print(f"\n{title} ({os.cpu_count()} cores, {jax.default_backend()})\n{table}", flush=True)
