"""Checks that every family applies to its core estimators and its result."""

import pickle
from contextlib import contextmanager
from dataclasses import FrozenInstanceError

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure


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


def assert_has_the_common_outline(result, rows):
    """What the result of every family offers, under the same names."""
    assert (result.num_rows, result.level, result.converged) == (rows, 0.95, True)
    assert isinstance(result.method, str) and isinstance(result.notes, tuple)
    assert list(result.to_frame())[:5] == ["estimate", "std_error", "ci_low", "ci_high", "p_value"]
    ax = Figure().subplots()
    assert result.plot(ax=ax) is ax
    with pytest.raises(FrozenInstanceError):
        result.notes = ()
    assert pickle.loads(pickle.dumps(result)).to_frame().equals(result.to_frame())
