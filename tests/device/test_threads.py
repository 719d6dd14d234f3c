import threading

import jax.numpy as jnp
import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import ThreadpoolController, threadpool_limits

from jaxcause.core.device import hardware, side_by_side


def blas_threads():
    return {each["num_threads"] for each in ThreadpoolController().select(user_api="blas").info()}


def test_both_run_at_once_in_the_callers_precision_and_blas_is_restored(monkeypatch, x64):
    monkeypatch.setattr(hardware, "core_count", lambda: 2)
    meeting = threading.Barrier(2, timeout=30)

    def work():
        meeting.wait()
        return jnp.ones(1).dtype, blas_threads()

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        for dtype, threads in side_by_side(work, work):
            assert dtype == jnp.float64 and threads <= {1}
        with pytest.raises(ZeroDivisionError):
            side_by_side(lambda: 0, lambda: 1 / 0)
        assert blas_threads() == before
