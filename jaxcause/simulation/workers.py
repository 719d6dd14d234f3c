"""A job's way to a Dask worker, which runs it only if it finds the caller's own program."""

import dataclasses
import functools
import io
import pickle
import threading
from typing import Any

import jax
import numpy as np

from jaxcause.core.device import hardware
from jaxcause.core.device.contexts import applied, current_settings
from jaxcause.errors import InputError
from jaxcause.simulation.batches import Batch, Job

_unpacking = threading.Lock()


def pack(job: Job) -> bytes:
    """As bytes, so that a worker unpickles and traces it once for all its batches."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, jax.Array):
                return _whole_array, (pickle.dumps(value),)
            return super().reducer_override(value)

    content = io.BytesIO()
    Pickler(content).dump(dataclasses.replace(job))
    opaque = {program: at for at, program in enumerate(job.programs) if program.survey.is_opaque}
    batches = [Batch(scenario, 0, job.telling_count) for scenario in opaque.values()]
    samples = [(batch, job.compute(batch, batch.size, job.budget(1))) for batch in batches]
    return pickle.dumps((current_settings("enable_x64"), content.getvalue(), job.digest, samples))


def _whole_array(pickled: bytes) -> jax.Array:
    """JAX cuts an array to 32 bits when it is unpickled without this setting."""
    with jax.enable_x64(True):
        return pickle.loads(pickled)


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> Job:
    settings, content, digest, samples = pickle.loads(packed)
    with applied(settings):
        job = pickle.loads(content)
        is_same = job.digest == digest
    if not (is_same and all(job.gives(*sample) for sample in samples)):
        raise InputError(
            f"On the Dask worker at {hardware.place()[0]} (JAX {jax.__version__}), the experiment "
            "is another program than here. Modules are not sent, so its copy of one may be older "
            "or hold other values; or its jaxcause, JAX or JAX_ variables differ. Make them the "
            "same and restart the workers. Values in a closure or in scenarios are always sent."
        )
    return job


def compute(
    packed: bytes, batch: tuple[int, int, int], batch_size: int, sharers: dict[str, int]
) -> list[np.ndarray]:
    """`sharers` says, by address, how many workers use each one's devices."""
    from distributed import get_worker

    worker = get_worker()
    hardware.share_among(sharers.get(worker.address) or max(sharers.values(), default=1))
    with _unpacking:
        job = _unpack(packed)
    return job.compute(Batch(*batch), batch_size, job.budget(worker.state.nthreads))
