"""Checks that every family applies to its core estimators."""

from contextlib import contextmanager

import jax
import numpy as np


def assert_lowers_for_cuda(function, *args):
    """The function can be lowered for a GPU, and never calls back to the host."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    targets = [line for line in text.splitlines() if "custom_call" in line]
    assert not [line for line in targets if "callback" in line or "lapack" in line]


def assert_float32_agrees(function, *args, rtol=0.0, atol=0.0):
    """Float32 inputs give float32 results that are close to those from float64 inputs."""

    def results(dtype):
        def cast(leaf):
            is_float = getattr(leaf, "dtype", None) in (np.float32, np.float64)
            return np.asarray(leaf, dtype) if is_float else leaf

        with jax.enable_x64(dtype == np.float64):
            leaves = jax.tree.leaves(jax.jit(function)(*jax.tree.map(cast, args)))
        floats = [np.asarray(leaf) for leaf in leaves if leaf.dtype.kind == "f"]
        assert floats and all(leaf.dtype == dtype for leaf in floats)
        return floats

    for single, double in zip(results(np.float32), results(np.float64), strict=True):
        np.testing.assert_allclose(single, double, rtol=rtol, atol=atol, equal_nan=False)


@contextmanager
def count_compilations():
    """Yields a list that gains an entry for each program that is lowered inside the block."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
