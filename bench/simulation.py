"""`simulate` on Design 1, panel a: its overhead, its use of cores, and its memory.

python -m bench.simulation [overhead] [cores] [memory]
"""

import multiprocessing
import os
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxcause as jc
from bench.harness import in_new_process, peak_gigabytes, report, timed
from jaxcause.core.device import jit
from jaxcause.studies.attribution.design1 import replicate

REPLICATES = 512
ROUNDS = 9
# On a CPU the engine chooses 4 for this experiment.
BARE_WIDTHS = (4, 128)


def bare_loop(width: int) -> Callable[[], np.ndarray]:
    """What one would write without the engine, with the same keys and compiler settings."""

    @jit
    def batch(first: int) -> dict[str, jax.Array]:
        numbers = first + jnp.arange(width)
        return jax.vmap(lambda number: replicate(jax.random.fold_in(jax.random.key(0), number)))(
            numbers
        )

    def run() -> np.ndarray:
        with jax.enable_x64(True):
            batches = [batch(first) for first in range(0, REPLICATES, width)]
            return np.concatenate([each["robust"] for each in batches])

    return run


def engine() -> np.ndarray:
    return jc.simulate(replicate, REPLICATES, progress=False).values["robust"]


def process_on(cores: int) -> ProcessPoolExecutor:
    """A new process that has only so many cores from its start."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        process.submit(os.getpid).result()
        return process
    finally:
        os.sched_setaffinity(0, allowed)


def against_bare_loops() -> list[dict[str, object]]:
    calls = {"simulate": engine} | {f"bare, {w} wide": bare_loop(w) for w in BARE_WIDTHS}
    first = {name: timed(call, 0) for name, call in calls.items()}
    for timing in first.values():
        np.testing.assert_allclose(timing.result, first["simulate"].result, atol=1e-7)
    # In turns, so that a slow spell of the machine falls on all alike.
    rounds = [{name: timed(call, 0).first for name, call in calls.items()} for _ in range(ROUNDS)]
    warm = {name: statistics.median(each[name] for each in rounds) for name in calls}
    return [
        {
            "loop": name,
            "first s": first[name].first,
            "ms a replicate": 1000 * warm[name] / REPLICATES,
            "simulate / this": warm["simulate"] / warm[name],
        }
        for name in calls
    ]


def engine_seconds() -> float:
    return timed(engine, 0).first


def can_pin() -> bool:
    has_cores = hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) > 1
    return has_cores and jax.default_backend() == "cpu"


def overhead() -> None:
    """On one core the engine's threads gain nothing, so what remains is its cost."""
    if not can_pin():
        report("Against a bare vmapped loop", against_bare_loops())
        return
    with process_on(1) as process:
        rows = process.submit(against_bare_loops).result()
    report("Against a bare vmapped loop, on one core", rows)


def cores() -> None:
    if not can_pin():
        print("Skipped: comparing cores needs the CPU backend, Linux and at least two cores.")
        return
    with process_on(1) as one, process_on(2) as two:
        rounds = [
            [process.submit(engine_seconds).result() for process in (one, two)]
            for _ in range(1 + 2 * ROUNDS)
        ]
    warm = 1000 * np.array(rounds[1:]) / REPLICATES
    speed_ups = warm[:, 0] / warm[:, 1]
    rows = [
        {
            "of the rounds": name,
            "ms on 1 core": pick(warm[:, 0]),
            "ms on 2 cores": pick(warm[:, 1]),
            "speed-up": pick(speed_ups),
        }
        for name, pick in {"least": np.min, "median": np.median, "most": np.max}.items()
    ]
    report("One core against two", rows)


def growing_runs() -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for count in (1000, 10_000, 100_000):
        began = time.process_time()
        values = jc.simulate(replicate, count).values
        rows.append(
            {
                "replicates": count,
                "CPU s": time.process_time() - began,
                "values GB": sum(array.nbytes for array in values.values()) / 1e9,
                "peak GB": peak_gigabytes(),
            }
        )
    return rows


def memory() -> None:
    report("Peak memory of the process", in_new_process(growing_runs))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (overhead, cores, memory)}
    for name in sys.argv[1:] or parts:
        parts[name]()
