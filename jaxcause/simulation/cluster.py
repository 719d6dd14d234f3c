"""Dask clients for the command line: of a running scheduler, or of new local processes."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from jaxcause.core.device import hardware
from jaxcause.errors import InputError
from jaxcause.options import check_integer

MAX_WORKERS = 1024
CONNECT_SECONDS = 10


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
    distributed = _import_distributed()
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). "
            "Give the address that `dask scheduler` prints, such as tcp://host:8786."
        ) from None
    with client:
        yield client


@contextmanager
def local_workers(count: int) -> Iterator[Any]:
    """A client of `count` new processes that share this machine's cores and listen on loopback."""
    count = check_integer("workers", count, 1, MAX_WORKERS)
    distributed = _import_distributed()
    # Otherwise the first worker to start takes most of a GPU's memory.
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    # Even when it is none: the inherited variable may name a folder that was found unsafe.
    cache = jax.config.values["jax_compilation_cache_dir"]
    environment["JAX_COMPILATION_CACHE_DIR"] = os.fspath(cache or "")
    cluster = distributed.LocalCluster(
        n_workers=count,
        threads_per_worker=max(1, hardware.core_count() // count),
        host="127.0.0.1",
        dashboard_address=None,
        # The scheduler serves its health check even without a dashboard.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        memory_limit=0,
        silence_logs=logging.ERROR,
        env=environment,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def _import_distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "Workers and schedulers need Dask. Install it with: pip install 'jaxcause[dask]'"
        ) from None
    return distributed
