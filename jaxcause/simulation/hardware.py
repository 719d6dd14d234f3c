"""The devices, cores and memory that a simulation may use."""

import math
import os
import re
from pathlib import Path

import jax

from jaxcause.errors import InputError

CPU_BUDGET = 10**9
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def local_devices() -> list[jax.Device]:
    return jax.local_devices()


def core_count() -> int:
    """The cores that this process may use, within its affinity mask and container quota."""
    has_mask = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return cores


def default_threads() -> int:
    """How many batches run at once: enough for every core, or two to keep accelerators fed."""
    devices = local_devices()
    return math.ceil(core_count() / len(devices)) if devices[0].platform == "cpu" else 2


def default_budget() -> int:
    """The bytes that the batches in progress may take on one device."""
    limit = (local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return limit // 2 if limit else max(CPU_BUDGET, (host_memory() or 0) // 4)


def host_memory() -> int | None:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return None


def parse_bytes(memory: float | str) -> int:
    """Bytes from a number, or from text such as "500MB" or "2 GiB"."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) ?([kmgt]i?)?b?", str(memory).strip().lower())
    size = int(float(match[1]) * _UNITS[match[2] or ""]) if match else 0
    if size < 1:
        raise InputError(f"memory is {memory!r}. Give a number of bytes, or a size such as '2GB'.")
    return size


def format_bytes(size: float) -> str:
    for unit in ("TB", "GB", "MB", "kB"):
        if size >= (scale := _UNITS[unit[0].lower()]):
            return f"{size / scale:,.1f} {unit}"
    return f"{size:.0f} bytes"
