"""`simulate` on Design 1, panel a: its overhead, its use of cores, and its memory.

python -m bench.simulation [overhead] [cores] [memory]
"""

import os
import statistics
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxcause as jc
from bench.harness import in_new_process, peak_gigabytes, report, timed
from jaxcause.core.compiling import quick_jit
from jaxcause.studies.attribution.design1 import replicate

REPLICATES = 512
ROUNDS = 9
# On a CPU the engine chooses 4 for this experiment.
BARE_WIDTHS = (4, 128)


def bare_loop(width: int) -> Callable[[], np.ndarray]:
    """What one would write without the engine, with the same keys and compiler settings."""

    @quick_jit()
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


def pin(cores: int) -> None:
    """Call it before JAX starts its threads."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def against_bare_loops(cores: int | None) -> list[dict[str, object]]:
    if cores is not None:
        pin(cores)
    calls = {"simulate": engine} | {f"bare, {w} wide": bare_loop(w) for w in BARE_WIDTHS}
    first = {name: timed(call, 0) for name, call in calls.items()}
    for timing in first.values():
        np.testing.assert_allclose(timing.result, first["simulate"].result, atol=1e-7)
    # In turns, so that a slow spell of the machine falls on all alike.
    rounds = [{name: timed(call, 0).first for name, call in calls.items()} for _ in range(ROUNDS)]
    warm = {name: statistics.median(each[name] for each in rounds) for name in calls}
    return [
        {
            "cores": cores or "all",
            "loop": name,
            "first s": first[name].first,
            "ms a replicate": 1000 * warm[name] / REPLICATES,
            "simulate / this": warm["simulate"] / warm[name],
        }
        for name in calls
    ]


def on_cores(cores: int) -> float:
    pin(cores)
    return timed(engine, ROUNDS).warm


def can_pin() -> bool:
    has_cores = hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) > 1
    return has_cores and jax.default_backend() == "cpu"


def overhead() -> None:
    """On one core the engine's threads gain nothing, so what remains is its cost."""
    rows = in_new_process(against_bare_loops, 1 if can_pin() else None)
    report(f"Against a bare vmapped loop, {REPLICATES:,} replicates", rows)


def cores() -> None:
    if not can_pin():
        print("Skipped: comparing cores needs the CPU backend, Linux and at least two cores.")
        return
    seconds = {count: in_new_process(on_cores, count) for count in (1, 2)}
    rows = [
        {"cores": count, "ms a replicate": 1000 * each / REPLICATES, "speed-up": seconds[1] / each}
        for count, each in seconds.items()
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
