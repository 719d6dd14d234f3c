"""Stored programs give the numbers that fresh ones give, and never stand in for another."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxcause.core.bootstrap import multiplier_draws
from jaxcause.core.device import compiling, store
from jaxcause.core.inputs import settings_class, static
from jaxcause.core.learners import Lasso, Ridge
from tests.checks import count_compilations

MOMENTS = np.array([[1.0, 3.0], [2.0, 4.5]])

# Prints how often it lowered a Cholesky factorisation of ours, and how far that is from NumPy's.
SCRIPT = """
import sys
import jax, numpy as np, jaxcause as jc
from tests.device.test_store import root

lowered = []
def listen(event, seconds, fun_name="", **_):
    lowered.append("mlir" in event and "root" in fun_name)
jax.monitoring.register_event_duration_secs_listener(listen)
jc.enable_compilation_cache(sys.argv[1])
gram = np.array([[1, 0.5], [0.5, 2]], np.float32)
gap = np.abs(root(gram) - np.linalg.cholesky(gram)).max()
print(sum(lowered), gap < 1e-3)
"""


def of_the_core(thing):
    """Only the core's own functions and classes are stored."""
    thing.__module__ = "jaxcause.core.inputs"
    return thing


@compiling.jit
@of_the_core
def root(gram):
    return jax.numpy.linalg.cholesky(gram)


@compiling.jit
@of_the_core
def variance(moments):
    return moments[:, 1] - moments[:, 0] ** 2


@settings_class
@of_the_core
class Scaling:
    factor: float = 1.0
    power: int = static(1)
    learner: object = static(None)


@compiling.jit
@of_the_core
def scaled(x, settings):
    shift = 0 if settings.learner is None else 5 if isinstance(settings.learner, Ridge) else -5
    return settings.factor * x**settings.power + shift


@pytest.fixture
def new_store(tmp_path, monkeypatch):
    """Each call forgets what is in memory, as a new process would."""

    def start(folder=tmp_path):
        monkeypatch.setattr(compiling, "_store", store.ProgramStore(folder))

    start()
    return start


def lowerings():
    with count_compilations() as seen:
        assert_allclose(variance(MOMENTS), [2, 0.5])
    return sum("variance" in name for name in seen)


def test_a_new_process_lowers_nothing_even_after_the_store_was_emptied(tmp_path):
    def run():
        words = [sys.executable, "-c", SCRIPT, tmp_path]
        return subprocess.check_output(words, cwd=Path(__file__).parents[2], text=True).split()

    assert run() == ["1", "True"]
    shutil.rmtree(tmp_path / "programs")  # JAX's own cache remains.
    assert run() == ["1", "True"]
    assert run() == ["0", "True"]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-1] + b"?"])
def test_a_damaged_file_is_replaced(new_store, tmp_path, damage):
    assert (lowerings(), lowerings()) == (1, 0)
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    new_store()
    assert lowerings() == 1
    new_store()
    assert lowerings() == 0


def test_a_folder_that_cannot_be_written_only_costs_time(new_store, tmp_path):
    (tmp_path / "file").write_text("")
    new_store(tmp_path / "file" / "programs")
    assert (lowerings(), lowerings()) == (1, 0)


def test_another_source_or_processor_gets_its_own_program(new_store, monkeypatch):
    assert lowerings() == 1
    for name in ("source_digest", "_processor"):
        monkeypatch.setattr(store, name, lambda *_: "another")
        new_store()
        assert lowerings() == 1


def test_precision_shapes_static_arguments_and_settings_are_told_apart(new_store, monkeypatch):
    def answers():
        found = []
        for is_double, is_partitionable, draws, law in [
            (False, True, 4, "gaussian"),
            (True, True, 4, "gaussian"),
            (True, False, 4, "gaussian"),
            (True, True, 5, "gaussian"),
            (True, True, 4, "bayesian"),
        ]:
            with jax.enable_x64(is_double), jax.threefry_partitionable(is_partitionable):
                key = compiling.seed_key(7)
                found += [
                    multiplier_draws(key, MOMENTS, draws, law),
                    variance(MOMENTS[: draws - 3]),
                ]
        return found

    answers()
    new_store()
    stored = answers()
    monkeypatch.setattr(compiling, "_store", None)
    for loaded, fresh in zip(stored, answers(), strict=True):
        np.testing.assert_array_equal(loaded, fresh, strict=True)


def test_the_users_own_code_is_never_stored(new_store, tmp_path):
    @dataclass(frozen=True)
    class Count:
        def __index__(self):
            return 3

    assert compiling._store.find(multiplier_draws, {"draws": Count()}, {}, jax.jit) is None
    assert compiling.jit(lambda x: x + 1)(1) == 2
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("seed", [0, 2**31, 2**32 - 1])
def test_a_seed_gives_jaxs_own_key(x64, new_store, seed):
    assert compiling.seed_key(seed) == jax.random.key(seed)


def test_settings_and_learners_are_stored_and_told_apart(new_store, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcause.core.inputs.Scaling", Scaling, raising=False)  # For pickle.
    cases = [
        (Scaling(), 2),
        (Scaling(factor=3.0), 6),
        (Scaling(power=2), 4),
        (Scaling(learner=Ridge()), 7),
        (Scaling(learner=Lasso()), -3),
    ]
    for expected in (4, 0):
        new_store()
        with count_compilations() as seen:
            assert [scaled(2.0, settings) for settings, _ in cases] == [value for _, value in cases]
        assert sum("scaled" in name for name in seen) == expected

    class Mine(Ridge):
        pass

    assert scaled(2.0, Scaling(learner=Mine())) == 7
    assert len(list(tmp_path.glob("scaled-*"))) == 4


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
@pytest.mark.parametrize("opened", ["folder", "file", "owner"])
def test_what_others_could_have_written_is_not_loaded(new_store, tmp_path, monkeypatch, opened):
    assert lowerings() == 1
    (path,) = tmp_path.iterdir()
    if opened == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1)
    else:
        (path if opened == "file" else tmp_path).chmod(0o770)
    new_store()
    assert lowerings() == 1
