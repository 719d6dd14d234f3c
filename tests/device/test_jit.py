"""`device.jit`: full precision, no deadlock, and plain `jax.jit` where JAX lacks something."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcause.core import device
from jaxcause.core.device import lapack, rehearsal

BATCHED = """
import json, jax
from jaxcause.core import device
from tests.simulation.experiments import factorisations

keys = jax.random.split(jax.random.key(0), (4, 4))
each = jax.jit(jax.vmap(jax.vmap(device.jit(factorisations))))
print(json.dumps([[column.ravel().tolist() for column in each(keys).values()] for _ in range(5)]))
"""
WITHOUT = """
import importlib, json, sys, tempfile
from pathlib import Path
from unittest.mock import patch
import jax, jax.extend.core, jax.experimental.serialize_executable, numpy as np

def answers():
    for name in [name for name in sys.modules if name.startswith("jaxcause")]:
        del sys.modules[name]
    from jaxcause.core import device
    from jaxcause.core.device import compiling, lapack, store

    def corner(x):
        return device.unbatched_on_cpu(jax.lax.linalg.cholesky)(x)[0, 0]

    corner.__module__, corner.__qualname__ = "jaxcause.core.pretended", "corner"
    corner, lapack._IS_AFFECTED, gram, found = device.jit(corner), True, 4 * np.eye(2), []
    with tempfile.TemporaryDirectory() as folder:
        for kept in (None, *(store.ProgramStore(Path(folder)) for _ in range(2))):
            compiling.keep_programs_in(kept)
            found.append(float(corner(gram)))
    with compiling.tracing_afresh():
        found.append(float(jax.jit(corner)(gram)))
    return [*found, float(jax.vmap(corner)(gram[None])[0])]

found = {}
for name in json.loads(sys.argv[1]):
    module, _, attribute = name.rpartition(".")
    owner = importlib.import_module(module)
    kept = vars(owner).pop(attribute)
    with patch.dict(sys.modules, {name: None}):
        found[name] = answers()
    setattr(owner, attribute, kept)

def older_jit(function, *, jit=jax.jit, **arguments):
    if "compiler_options" in arguments:
        raise TypeError("unexpected keyword argument")
    return jit(function, **arguments)

with patch("jax.jit", older_jit):
    found["compiler_options"] = answers()
print(json.dumps(found))
"""
RELIED_ON = [
    "jax.extend.core",
    "jax.extend.core.get_opaque_trace_state",
    "jax.extend.core.jaxpr_as_fun",
    "jax.core.eval_context",
    "jax.make_user_context",
    "jax.typeof",
    "jax.custom_batching.custom_vmap",
    "jax.custom_batching.sequential_vmap",
    "jax.experimental.serialize_executable",
    "jax.experimental.serialize_executable.deserialize_and_load",
]


def output_of(script, *arguments):
    """In a process of its own, where a deadlock fails the test instead of hanging it."""
    words = [sys.executable, "-c", script, *arguments]
    return json.loads(subprocess.check_output(words, cwd=Path(__file__).parents[2], timeout=300))


def test_products_are_in_full_precision_whatever_the_caller_set():
    product = device.jit(lambda x: jax.lax.map(lambda part: part @ part, x))
    with jax.default_matmul_precision("bfloat16"):
        text = jax.jit(jax.vmap(product)).lower(np.ones((2, 3, 4, 4), np.float32)).as_text()
    assert text.count("dot_general") == text.count("[HIGHEST, HIGHEST]") == 1


def test_a_users_own_vmaps_do_not_deadlock():
    table = np.array(output_of(BATCHED))
    # Each column is the same log determinant, by another factorisation.
    assert_allclose(table, np.broadcast_to(table[0, 0], table.shape), rtol=1e-3)
    assert len(np.unique(table[0, 0])) == 16


def test_the_guard_keeps_batches_small_and_derivatives_right(x64, monkeypatch):
    monkeypatch.setattr(lapack, "_IS_AFFECTED", True)
    monkeypatch.setattr(lapack, "_OPERATIONS", 2 * 3**3)

    def quadratic(gram, x):
        return x @ jnp.linalg.solve(gram, x) + jnp.linalg.cholesky(gram).sum()

    x = np.random.default_rng(0).normal(size=(7, 5, 3))
    grams, guarded = x.swapaxes(1, 2) @ x, device.jit(quadratic)
    text = jax.jit(jax.vmap(guarded)).lower(grams, x[:, 0]).as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert calls and all("<2x3x3xf64>" in line and "<7x" not in line for line in calls)
    for transform in (
        jax.vmap,
        lambda f: jax.vmap(jax.grad(f, (0, 1))),
        lambda f: jax.grad(lambda *both: jax.vmap(f)(*both).sum()),
    ):
        found, wanted = (jax.jit(transform(f))(grams, x[:, 0]) for f in (guarded, quadratic))
        jax.tree.map(lambda *both: assert_allclose(*both, rtol=1e-10), found, wanted)


def test_a_rehearsal_compiles_each_step_once_and_runs_none(caplog):
    ran = []

    @device.jit
    def double(x):
        jax.debug.callback(ran.append, x)
        return 2 * x

    @device.jit
    def total(x):
        return x.sum()

    def compiled():
        return [caplog.text.count(f"Compiling jit({name})") for name in ("double", "total")]

    def steps(x):
        return total(double(x))

    with jax.log_compiles():
        rehearsal.rehearse(steps, np.ones(3, np.float32))
        assert not ran and compiled() == [1, 1]
        assert steps(np.ones(3, np.float32)) == 6
    assert len(ran) == 1 and compiled() == [1, 1]


def test_a_rehearsal_leaves_errors_to_the_real_run():
    double = device.jit(lambda x: 2 * x)
    rehearsal.rehearse(lambda x: float(double(x)), np.ones(()))
    assert double(np.ones(())) == 2


def test_with_jit_disabled_values_can_be_looked_at():
    with jax.disable_jit():
        assert device.jit(lambda x: float(x) + 1)(jnp.ones(())) == 2


def test_whatever_jax_lacks_is_done_without():
    found = output_of(WITHOUT, json.dumps(RELIED_ON))
    assert found == {name: pytest.approx([2] * 5) for name in [*RELIED_ON, "compiler_options"]}
