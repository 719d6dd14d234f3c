"""Every family and a short simulation, on the CPU and on an accelerator, side by side."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcause.core import effects
from jaxcause.simulation import simulate
from jaxcause.studies.workloads import WORKLOADS, Workload

# Answers agree if they differ by less than this, in standard errors.
TOLERANCE = 0.1
REPLICATES, _TRIAL_ROWS = 10_000, 200
_WARM_CALLS, _WARM_SECONDS = 5, 1.0


class Run(NamedTuple):
    """`answer` holds the estimates, their errors and their intervals' two ends."""

    first: float
    warm: float
    answer: np.ndarray


def compare_devices(cpu: Any, accelerator: Any, precision: str = "float64") -> pd.DataFrame:
    """A row for each work. With no accelerator, the columns about it are NaN."""
    rows = {}
    for name, work in _works(precision):
        here = _run(work, cpu, precision)
        there = None if accelerator is None else _run(work, accelerator, precision)
        gap = np.nan if there is None else _difference(here.answer, there.answer)
        rows[name] = {
            "cpu_first": here.first,
            "cpu_warm": here.warm,
            "accelerator_first": there.first if there else np.nan,
            "accelerator_warm": there.warm if there else np.nan,
            "speed_up": here.warm / there.warm if there else np.nan,
            "difference": gap,
            "is_sound": bool(np.isfinite(here.answer).all() and not gap > TOLERANCE),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("work")


def _works(precision: str) -> Iterator[tuple[str, Callable[[], Any]]]:
    for workload in WORKLOADS:
        arrays = workload.draw(np.random.default_rng(0), workload.rows)
        yield f"{workload.family}, {workload.description}", partial(_fit, workload, arrays)
    yield f"simulation, {REPLICATES:,} trials", partial(_simulate, precision)


def _fit(workload: Workload, arrays: tuple[Any, ...]) -> Any:
    return workload.estimate(jax.random.key(0), *arrays)[0][:4]


def _simulate(precision: str) -> Any:
    return list(simulate(_trial, REPLICATES, precision=precision, progress=False).values.values())


def _trial(key: jax.Array) -> dict[str, jax.Array]:
    x, noise = jax.random.normal(key, (2, _TRIAL_ROWS))
    arm = jnp.arange(_TRIAL_ROWS) % 2
    matrices = jnp.stack([jnp.column_stack([x**0, x, each * x**0]) for each in (0, 1)])
    result, _ = effects.estimate(key, matrices, arm, 0.5 * arm + x + noise)
    return dict(zip(result._fields[:4], result, strict=False))


def _run(work: Callable[[], Any], device: Any, precision: str) -> Run:
    seconds: list[float] = []
    with jax.default_device(device), jax.enable_x64(precision == "float64"):
        while len(seconds) <= _WARM_CALLS and sum(seconds[1:]) < _WARM_SECONDS:
            began = time.perf_counter()
            answer = np.array([np.ravel(column) for column in work()])
            seconds.append(time.perf_counter() - began)
    return Run(seconds[0], float(np.median(seconds[1:])), answer)


def _difference(wanted: np.ndarray, found: np.ndarray) -> float:
    """The largest, in standard errors. A number against a NaN is infinitely far."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.where(found == wanted, 0, np.abs(found - wanted) / wanted[1])
    return float(np.where(np.isnan(gaps), np.inf, gaps).max())
