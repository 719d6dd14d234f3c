"""`simulate`: check the request, restore what is stored, compute the rest and collect it."""

import contextlib
import dataclasses
import inspect
import math
import os
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from tqdm import tqdm

from jaxcause.core.device import hardware
from jaxcause.errors import InputError, Notes
from jaxcause.options import check_choice, check_integer, check_seed, several
from jaxcause.simulation.batches import Batch, Job
from jaxcause.simulation.checkpoint import Checkpoint
from jaxcause.simulation.executors import Cluster, Executor, Outputs, Threads, run_batches
from jaxcause.simulation.memory import format_bytes, parse_bytes
from jaxcause.simulation.outputs import flatten, nest
from jaxcause.simulation.program import NeedsStatic
from jaxcause.simulation.result import Simulation
from jaxcause.simulation.scenarios import expand
from jaxcause.simulation.stored import local_folder
from jaxcause.simulation.summaries import Tally

PRECISIONS = ("float64", "float32")
MAX_REPLICATES = 2**32
MAX_THREADS = 1024


def simulate(
    experiment: Callable[..., Any],
    replicates: int,
    *,
    scenarios: Any = None,
    static: Sequence[str] = (),
    seed: int = 0,
    start: int = 0,
    name: str | None = None,
    batch_size: int | None = None,
    memory: int | str | None = None,
    precision: str = "float64",
    threads: int | None = None,
    common_draws: bool = False,
    keep_values: bool = True,
    truth: Any = None,
    level: float = 0.95,
    checkpoint: str | os.PathLike[str] | None = None,
    arbitrary: Sequence[str] = (),
    client: Any = None,
    progress: bool | None = None,
) -> Simulation:
    """Run a JAX experiment many times, each with a key of its own.

    A replicate's draws depend only on the seed, its scenario's content and its number, so any
    slice can be rerun alone, on any number of devices or machines.

    Args:
        experiment: `experiment(key)`, or `experiment(key, scenario)` with `scenarios`. A pure JAX
            function that returns a dict of arrays, or what a family's `estimate` returns.
        replicates: How many to run, in each scenario.
        scenarios: A dict of lists (every combination), a table, or a list of dicts or of values.
            Scenarios that differ only in numbers share one compiled program.
        static: Numeric fields to compile in. Those that set a shape are found without it.
        seed: A whole number from 0 to 2**32 - 1.
        start: The number of the first replicate.
        name: Labels the progress bar and the result. With `checkpoint`, it is the subfolder.
        batch_size: Replicates that are handed out and stored together.
        memory: The budget for working arrays on each device, in bytes or as in "2GB".
        precision: "float64" or "float32". The process's JAX settings are left as they are.
        threads: Batches run at once in this process. By default, enough for every core.
        common_draws: Give a replicate the same key in every scenario, to sharpen comparisons.
        keep_values: With False, keep only the running sums that `summary` needs.
        truth: The default for `summary`. With `keep_values=False` it can be given only here.
        level: Likewise, the level of the intervals and tests in `summary`.
        checkpoint: A folder that keeps finished batches. A rerun resumes or extends from it.
        arbitrary: Outputs that rounding decides, which may differ when an upgrade is checked.
        client: A `distributed.Client` whose workers compute the batches.
        progress: Show a bar on standard error. By default, only in a terminal.
    """
    began = time.perf_counter()
    check_choice("precision", precision, PRECISIONS)
    start = check_integer("start", start, 0, MAX_REPLICATES - 1)
    replicates = check_integer("replicates", replicates, 1, MAX_REPLICATES - start)
    if batch_size is not None:
        batch_size = check_integer("batch_size", batch_size, 1, MAX_REPLICATES)
    if threads is not None:
        threads = check_integer("threads", threads, 1, MAX_THREADS)
    job = Job(
        experiment,
        expand(scenarios, static),
        check_seed(seed),
        bool(common_draws),
        precision,
        None if memory is None else parse_bytes(memory),
        tuple(several(arbitrary)),
    )
    _check_signature(experiment, has_scenarios=bool(job.scenarios[0].fields))
    job = _traceable(job)
    _check_whole_numbers(job)
    outputs = _common_outputs(job)
    for output in job.arbitrary:
        check_choice("arbitrary", output, list(flatten(job.programs[0].outputs)))
    tally = Tally(job.programs[0].outputs, job.scenarios, truth, level)
    arrays = _allocate(outputs, replicates, len(job.scenarios)) if keep_values else []
    store = None if checkpoint is None else Checkpoint(_folder(checkpoint, name), job)
    executor: Executor = Threads(job, threads) if client is None else Cluster(job, client)
    bar = tqdm(
        total=replicates * len(job.scenarios),
        desc=name,
        unit=" replicates",
        disable=None if progress is None else not progress,
        delay=0 if progress else 1,
        leave=bool(progress),
    )

    def collect(batch: Batch, results: Outputs) -> None:
        if keep_values:
            for array, result in zip(arrays, results, strict=True):
                array[batch.first - start : batch.stop - start, batch.scenario] = result
        else:
            tally.add(batch.scenario, dict(zip(outputs, results, strict=True)))
        bar.update(batch.size)

    def split(gaps: list[Batch]) -> Iterator[tuple[Batch, int]]:
        lanes = executor.lanes
        for scenario, first, stop in gaps:
            size = batch_size or job.batch_size(scenario, replicates, lanes, executor.budget)
            for at in range(first, stop, size):
                yield Batch(scenario, at, min(at + size, stop)), min(size, _ceiling(replicates))

    with bar:
        wanted = [Batch(index, start, start + replicates) for index in range(len(job.scenarios))]
        gaps = wanted if store is None else _restore(store, wanted, collect)
        computed = run_batches(executor, split(gaps), store.save if store else lambda *_: None)
        with contextlib.closing(computed):
            for batch, results in computed:
                collect(batch, results)

    leaves = (array if job.scenarios[0].fields else array[:, 0] for array in arrays)
    return Simulation(
        name=name,
        replicates=replicates,
        start=start,
        seed=job.seed,
        precision=precision,
        restored=replicates * len(wanted) - sum(gap.size for gap in gaps),
        seconds=time.perf_counter() - began,
        _values=nest(job.programs[0].outputs, leaves) if keep_values else None,
        _tally=tally,
    )


def _ceiling(count: int) -> int:
    """The next power of two."""
    return 1 << (count - 1).bit_length()


def _check_signature(experiment: Any, has_scenarios: bool) -> None:
    arguments = ("key", "scenario")[: 1 + has_scenarios]
    try:
        inspect.signature(experiment).bind(*arguments)
    except ValueError:
        return  # A built-in, whose signature is unknown.
    except TypeError as error:
        raise InputError(
            f"{'With' if has_scenarios else 'Without'} scenarios, the experiment is called as "
            f"experiment({', '.join(arguments)}), which fails: {error}."
        ) from None


def _folder(checkpoint: str | os.PathLike[str], name: str | None) -> Path:
    folder = local_folder(checkpoint)
    # Escaped, so that no name leads out of the folder.
    return folder / quote(str(name), safe="").replace(".", "%2E") if name else folder


def _traceable(job: Job) -> Job:
    """The job, with those fields made static that set a shape or steer Python control flow."""
    before = pickle.dumps(np.random.get_state(legacy=False))
    while True:
        try:
            _ = job.programs
            break
        except NeedsStatic as needed:
            scenarios = [scenario.with_static(needed.args) for scenario in job.scenarios]
        job = dataclasses.replace(job, scenarios=scenarios)
    if pickle.dumps(np.random.get_state(legacy=False)) != before:
        Notes().warn(
            "The experiment draws from numpy.random. Its Python code runs only once, so every "
            "replicate gets the same draws. Draw with jax.random and the experiment's key."
        )
    return job


def _check_whole_numbers(job: Job) -> None:
    """JAX wraps around those that do not fit the precision's integers."""
    limits = np.iinfo(job.precision.replace("float", "int"))
    for scenario in job.scenarios:
        for name, array in scenario.traced.items():
            given = np.asarray(scenario.fields[name]) if array.dtype.kind == "i" else None
            if given is not None and ((given < limits.min) | (given > limits.max)).any():
                raise InputError(
                    f"The scenario field {name!r} is {scenario.fields[name]}, which does not fit "
                    f"the {limits.bits}-bit integers of a {job.precision} run. Give it as a float."
                )


def _common_outputs(job: Job) -> dict[str, Any]:
    layouts = {program: flatten(program.outputs) for program in dict.fromkeys(job.programs)}
    described = [
        ", ".join(f"{name}: {out.dtype}{list(out.shape)}" for name, out in layout.items())
        for layout in layouts.values()
    ]
    if other := next((text for text in described if text != described[0]), None):
        raise InputError(
            f"The experiment returns ({described[0]}) in one scenario and ({other}) in another. "
            "Return the same names, types and shapes in all, or run them apart."
        )
    return layouts[job.programs[0]]


def _allocate(outputs: dict[str, Any], replicates: int, scenarios: int) -> list[np.ndarray]:
    each = sum(math.prod(out.shape) * out.dtype.itemsize for out in outputs.values())
    needed, available = each * replicates * scenarios, hardware.host_memory()
    if available is not None and needed > available // 2:
        raise InputError(
            f"The raw values would take {format_bytes(needed)}, over half of this "
            "machine's memory. Pass keep_values=False (with truth=) to keep only the summary."
        )
    return [np.empty((replicates, scenarios, *out.shape), out.dtype) for out in outputs.values()]


def _restore(
    store: Checkpoint, wanted: list[Batch], collect: Callable[[Batch, Outputs], None]
) -> list[Batch]:
    """Collect what the checkpoint holds, and return the ranges that it lacks."""
    gaps = []
    for scenario, first, stop in wanted:
        for batch, results in store.restore(scenario, first, stop):
            collect(batch, results)
            gaps.append(Batch(scenario, first, batch.first))
            first = batch.stop
        gaps.append(Batch(scenario, first, stop))
    return [gap for gap in gaps if gap.size]
