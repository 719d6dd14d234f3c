"""Where batches run: this process's threads, or the workers of a Dask cluster."""

import collections
import dataclasses
import functools
import pickle
import queue
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, Protocol

import numpy as np

from jaxcause.errors import InputError
from jaxcause.simulation import hardware
from jaxcause.simulation.batches import Batch, Job

Outputs = list[np.ndarray]
Save = Callable[[Batch, Outputs], None]
QUEUED_PER_LANE = 4


class Executor(Protocol):
    threads: int
    """Batches that share one process's memory budget."""

    @property
    def lanes(self) -> int:
        """Batches that can run at once."""

    def submit(self, batch: Batch, batch_size: int) -> Any:
        """Start a batch and return its future."""

    def result(self, future: Any) -> Outputs:
        """The outputs of a batch that has ended."""

    def halt(self) -> None:
        """Start nothing more, and let what is in progress end soon."""


class Threads:
    """XLA releases the GIL, so threads use every core without a setting for the whole process."""

    def __init__(self, job: Job, threads: int | None) -> None:
        self.threads = self.lanes = threads or hardware.default_threads()
        self._job = job
        self._stop = threading.Event()
        self._pool = ThreadPoolExecutor(self.threads, thread_name_prefix="jaxcause")

    def submit(self, batch: Batch, batch_size: int) -> Any:
        return self._pool.submit(self._job.compute, batch, batch_size, self.threads, self._stop)

    def result(self, future: Any) -> Outputs:
        return future.result()

    def halt(self) -> None:
        self._stop.set()
        self._pool.shutdown(cancel_futures=True)


class Cluster:
    """Batches as Dask tasks. Dask places them, and reruns those of a worker that dies."""

    threads = 1

    def __init__(self, job: Job, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise InputError(
                f"client is {client!r}. Pass a distributed.Client, such as Client(address)."
            )
        import cloudpickle

        self._client = client
        # As bytes, so that a worker unpickles and compiles it once for all its batches.
        payload = cloudpickle.dumps(dataclasses.replace(job))
        self._payload = client.submit(bytes, payload, pure=False)
        # An adaptive cluster starts empty, and grows only when it sees work queued.
        self._lanes = max(2, sum(client.nthreads().values()))
        self._submitted = 0

    @property
    def lanes(self) -> int:
        return self._lanes

    def submit(self, batch: Batch, batch_size: int) -> Any:
        self._submitted += 1
        if self._submitted % self._lanes == 0:
            self._lanes = max(2, sum(self._client.nthreads().values()))
        return self._client.submit(
            _compute_on_worker, self._payload, tuple(batch), batch_size, pure=False
        )

    def result(self, future: Any) -> Outputs:
        from distributed import KilledWorker

        try:
            return future.result()
        except (CancelledError, KilledWorker) as error:
            raise ConnectionError(
                f"The Dask cluster could not finish a batch: {error} See its logs. "
                "With a checkpoint, a rerun resumes from here."
            ) from error

    def halt(self) -> None:
        self._payload.release()


@functools.lru_cache(maxsize=4)
def _unpack(payload: bytes) -> Job:
    return pickle.loads(payload)


_unpacking = threading.Lock()


def _compute_on_worker(payload: bytes, batch: tuple[int, int, int], batch_size: int) -> Outputs:
    from distributed import get_worker

    with _unpacking:
        job = _unpack(payload)
    return job.compute(Batch(*batch), batch_size, get_worker().state.nthreads)


def run_batches(
    executor: Executor, work: Iterable[tuple[Batch, int]], save: Save
) -> Generator[tuple[Batch, Outputs], None, None]:
    """Compute a few batches ahead, save each as it ends, and yield them in the order given.

    The order keeps streaming sums the same from run to run.
    """
    waiting = iter(work)
    order: collections.deque[Batch] = collections.deque()
    unsaved: dict[Batch, Any] = {}
    saved: dict[Batch, Outputs] = {}
    ended: queue.SimpleQueue[Batch] = queue.SimpleQueue()
    try:
        while True:
            while len(order) < QUEUED_PER_LANE * executor.lanes and (item := next(waiting, None)):
                batch = item[0]
                order.append(batch)
                unsaved[batch] = executor.submit(*item)
                unsaved[batch].add_done_callback(lambda _, batch=batch: ended.put(batch))
            if not order:
                return
            while order[0] not in saved:
                batch = ended.get()
                saved[batch] = executor.result(unsaved[batch])
                save(batch, saved[batch])
                del unsaved[batch]
            batch = order.popleft()
            yield batch, saved.pop(batch)
    finally:
        executor.halt()
        for batch, future in unsaved.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                save(batch, future.result())
            else:
                future.cancel()
