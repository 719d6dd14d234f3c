"""An experiment as a compiled program that runs many replicates at once on the local devices."""

import contextlib
import functools
import hashlib
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxcause.core.device import small_lapack_batches
from jaxcause.core.device.compiling import quick_options
from jaxcause.errors import InputError
from jaxcause.simulation import hardware
from jaxcause.simulation.identity import cache_key, surroundings
from jaxcause.simulation.outputs import as_arrays
from jaxcause.simulation.scenarios import Scenario, numbered_key

# A CPU is fastest while a step's arrays stay in its cache, however much memory is free.
CACHE_BYTES = 4 * 2**20
# Peak memory over the largest array. A first guess only: the compiler's analysis has the last word.
LIVE_ARRAYS = 4
MAX_CPU_WIDTH = 4096
KEPT_PROGRAMS = 64

_programs: OrderedDict[Hashable, "Program"] = OrderedDict()
_compiling = threading.RLock()


@contextlib.contextmanager
def working_in(precision: str) -> Iterator[None]:
    """Set the precision for this thread only. Without "highest", GPUs multiply in 10 bits."""
    with jax.enable_x64(precision == "float64"), jax.default_matmul_precision("highest"):
        yield


class NeedsStatic(Exception):
    """The experiment cannot be traced unless these scenario fields are known when compiling."""


class Step(NamedTuple):
    compiled: Any
    bytes: int


class Program:
    """One experiment with one set of static fields, traced once and compiled once per width."""

    def __init__(self, experiment: Callable[..., Any], scenario: Scenario, precision: str) -> None:
        self.precision = precision
        self._example = (np.zeros(2, np.uint32), np.uint32(0), scenario.traced)
        self._steps: dict[int, Step] = {}

        def replicate(words: jax.Array, number: jax.Array, traced: dict[str, Any]) -> Any:
            return as_arrays(experiment(numbered_key(words, number), *scenario.argument(traced)))

        self._replicate = jax.jit(replicate)
        with working_in(precision):
            self._traced = self._replicate.trace(*self._example)
        self.outputs = self._traced.out_info
        self.surroundings = surroundings(experiment)
        self._guessed_bytes = LIVE_ARRAYS * _largest_array(self._traced.jaxpr.jaxpr)

    def text(self, platform: str = "cpu") -> str:
        """One replicate as StableHLO. Lowering for a platform does not need its hardware."""
        with working_in(self.precision):
            return self._traced.lower(lowering_platforms=(platform,)).as_text()

    @functools.cached_property
    def fingerprint(self) -> str:
        """Changes with the computation and its constants, not with names, comments or devices."""
        return hashlib.sha256(self.text().encode()).hexdigest()

    @functools.cached_property
    def rounding(self) -> float:
        """That of its coarsest floats: a float64 run may do part of its work in float32."""
        return float(np.finfo("float32" if "f32>" in self.text() else self.precision).eps)

    def preferred_width(self, budget: int) -> int:
        """How many replicates to vectorise over all devices, judged before compiling."""
        devices = hardware.local_devices()
        width = max(1, budget // self._guessed_bytes)
        if devices[0].platform == "cpu":
            width = min(width, max(1, CACHE_BYTES // self._guessed_bytes), MAX_CPU_WIDTH)
        return 2 ** int(math.log2(width)) * len(devices)

    def fitting_width(self, batch_size: int, budget: int) -> int:
        """A width that divides a batch evenly and whose compiled program fits in the budget."""
        device_count = len(hardware.local_devices())
        share = math.ceil(batch_size / device_count)
        width = self.preferred_width(budget) // device_count
        while True:
            width = math.ceil(share / math.ceil(share / width))
            needed = self.bytes_needed(width * device_count)
            if needed <= budget:
                return width * device_count
            if width == 1:
                raise InputError(
                    f"One replicate needs {hardware.format_bytes(needed)}, and the budget is "
                    f"{hardware.format_bytes(budget)} a step. Raise memory, or lower threads."
                )
            width = max(1, width * budget // needed)

    def bytes_needed(self, width: int) -> int:
        """What one step takes on each device, by the compiled program's own analysis."""
        return self._step(width).bytes

    def run(
        self, width: int, words: np.ndarray, first: int, traced: dict[str, np.ndarray]
    ) -> list[jax.Array]:
        """Start `width` replicates numbered from `first`. Call it in `working_in`."""
        return self._step(width).compiled(words, np.uint32(first), traced)

    def _step(self, width: int) -> Step:
        if width not in self._steps:
            with _compiling, working_in(self.precision):
                if width not in self._steps:
                    self._steps[width] = self._compile(width)
        return self._steps[width]

    def _compile(self, width: int) -> Step:
        compiled = jax.jit(self._spread(width)).lower(*self._example).compile(quick_options())
        # Asked once: the analysis can take longer than a batch.
        usage: Any = compiled.memory_analysis()
        if usage is None:
            return Step(compiled, self._guessed_bytes * width // len(hardware.local_devices()))
        sizes = usage.temp_size_in_bytes, usage.output_size_in_bytes, usage.argument_size_in_bytes
        return Step(compiled, sum(sizes))

    def _spread(self, width: int) -> Callable[..., list[jax.Array]]:
        devices = hardware.local_devices()
        vectorised = small_lapack_batches(jax.vmap(self._replicate, in_axes=(None, 0, None)))
        if len(devices) > 1:
            whole, split = PartitionSpec(), PartitionSpec("replicate")
            vectorised = jax.shard_map(
                vectorised,
                mesh=Mesh(np.array(devices), ("replicate",)),
                in_specs=(whole, split, whole),
                out_specs=split,
                # The check rejects any loop whose state starts from a constant.
                check_vma=False,
            )

        def step(words: jax.Array, first: jax.Array, traced: dict[str, Any]) -> list[jax.Array]:
            numbers = first + jnp.arange(width, dtype=jnp.uint32)
            return jax.tree.leaves(vectorised(words, numbers, traced))

        return step


def programs_for(
    experiment: Callable[..., Any], scenarios: list[Scenario], precision: str
) -> list[Program]:
    """Each scenario's program. Scenarios that differ only in numbers share one, across calls."""
    experiment_key = cache_key(experiment)
    keys = [
        (
            experiment_key,
            precision,
            scenario.is_bare,
            cache_key(scenario.static),
            tuple((name, array.shape, array.dtype) for name, array in scenario.traced.items()),
        )
        for scenario in scenarios
    ]
    found: dict[Hashable, Program] = {}
    with _compiling:
        now = surroundings(experiment)
        for key, scenario in zip(keys, scenarios, strict=True):
            if key not in found:
                kept = _programs.pop(key, None)
                is_current = kept is not None and kept.surroundings == now
                found[key] = (
                    kept if kept and is_current else _trace(experiment, scenario, precision)
                )
        _programs.update(found)
        while len(_programs) > KEPT_PROGRAMS:
            _programs.popitem(last=False)
    return [found[key] for key in keys]


def _trace(experiment: Callable[..., Any], scenario: Scenario, precision: str) -> Program:
    try:
        return Program(experiment, scenario, precision)
    except (TypeError, IndexError) as error:
        # JAX mostly names the argument. Where it does not, sizes and positions are whole numbers.
        fields = [name for name in scenario.traced if f"traced[{name!r}]" in str(error)] or [
            name for name, array in scenario.traced.items() if array.dtype.kind == "i"
        ]
        if not fields:
            raise
        raise NeedsStatic(*fields) from error


def _largest_array(jaxpr: Any) -> int:
    """The bytes of the largest array that a traced program computes."""
    largest = 8
    for equation in jaxpr.eqns:
        for result in equation.outvars:
            if hasattr(result.aval, "shape"):
                largest = max(largest, math.prod(result.aval.shape) * result.aval.dtype.itemsize)
        for parameter in equation.params.values():
            for item in parameter if isinstance(parameter, tuple) else (parameter,):
                inner = getattr(item, "jaxpr", item)
                if hasattr(inner, "eqns"):
                    largest = max(largest, _largest_array(inner))
    return largest
