"""The devices, cores and memory that this process may use."""

import math
import os
import platform
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import jax

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For memory that cannot be asked about: a host, a card, and a card that is only compiled for.
_SMALL_HOST, _SMALL_CARD, _ABSENT_CARD = 4 * 10**9, 8 * 2**30, 64 * 2**30

_processes = 1


def chosen_device() -> Any:
    """What `jax.default_device` chose for this thread: a device, a platform's name, or None."""
    return getattr(jax.config, "jax_default_device", None)


def _chosen_platform() -> str | None:
    chosen = chosen_device()
    return getattr(chosen, "platform", chosen)


def is_cpu() -> bool:
    return (_chosen_platform() or jax.default_backend()) == "cpu"


def on_cpu() -> AbstractContextManager[Any]:
    """Within it, this thread traces and runs programs as a machine with no accelerator would."""
    return nullcontext() if is_cpu() else jax.default_device("cpu")


def local_devices() -> list[jax.Device]:
    return jax.local_devices(backend=_chosen_platform())


def core_count() -> int:
    """The cores that this process may use, within its affinity mask and container quota."""
    has_mask = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    quotas = [*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas)])


def host_memory() -> int | None:
    """The machine's bytes, or its container's limit if that is lower."""
    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")])
    return min(limits)[0] if limits else None


def _limits(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in these files of our control group and those above it, where they set a limit.

    Version 2 of cgroups has one tree, whose controller has no name; version 1 has one for each.
    """
    group = Path()
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                group = Path(path.lstrip("/"))
    for folder in (group, *group.parents):
        with suppress(OSError, ValueError):  # No limit is written as "max", or as -1.
            text = " ".join((_CGROUPS / controller / folder / file).read_text() for file in files)
            numbers = [int(word) for word in text.split()]
            if min(numbers) > 0:
                yield numbers


def device_memory() -> int:
    """The bytes that JAX may take on one device, in all the processes that use it."""
    if is_cpu():
        return host_memory() or _SMALL_HOST
    device = local_devices()[0]
    with suppress(RuntimeError):
        if limit := (device.memory_stats() or {}).get("bytes_limit"):
            return limit
    return _ABSENT_CARD if device.platform == "cpu" else _SMALL_CARD


def place() -> tuple[str | None, ...]:
    """Equal for processes that use the same devices. Asking does not start JAX's backend."""
    names = "CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "SLURM_JOB_GPUS"
    first_cards = (os.environ.get(name, "").partition(",")[0] or "0" for name in names)
    return platform.node(), *first_cards


def share_among(processes: int) -> None:
    """Say how many processes, this one included, have its `place`."""
    global _processes
    _processes = processes


def own_share(size: int) -> int:
    """This process's part of so many bytes on a device."""
    return size // _processes
