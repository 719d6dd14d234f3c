"""Scenarios: which settings are traced, which are compiled in, and the keys that each one gets."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcause.errors import InputError
from jaxcause.options import check_integer, check_seed
from jaxcause.simulation.identity import describe

MAX_SCENARIOS = 100_000
KEY_IMPLEMENTATION = "threefry2x32"
# The field under which a scenario that is a single value is labelled.
BARE = "scenario"


@dataclass(frozen=True)
class Scenario:
    """One scenario, split into the fields that a compiled program takes and those it contains."""

    fields: dict[str, Any]
    traced: dict[str, np.ndarray]
    is_bare: bool = False

    @property
    def static(self) -> dict[str, Any]:
        return {name: value for name, value in self.fields.items() if name not in self.traced}

    @property
    def digest(self) -> bytes:
        """A hash of the content, the same in every process and at every place in a grid."""
        return hashlib.sha256(json.dumps(describe(self.fields), sort_keys=True).encode()).digest()

    def with_static(self, names: Sequence[str]) -> "Scenario":
        traced = {name: array for name, array in self.traced.items() if name not in names}
        return Scenario(self.fields, traced, self.is_bare)

    def argument(self, traced: Mapping[str, Any]) -> tuple[Any, ...]:
        """What follows the key in a call of the experiment."""
        if not self.fields:
            return ()
        fields = {**self.fields, **traced}
        return (fields[BARE],) if self.is_bare else (fields,)


def expand(scenarios: Any, static: Sequence[str] = ()) -> list[Scenario]:
    """List the scenarios of a grid (a dict of lists), a table, or a sequence."""
    static = [static] if isinstance(static, str) else list(static)
    rows = [{}] if scenarios is None else _rows(scenarios)
    is_bare = not any(isinstance(row, Mapping) for row in rows)
    if is_bare:
        rows = [{BARE: row} for row in rows]
    names = list(rows[0]) if isinstance(rows[0], Mapping) else []
    for position, row in enumerate(rows):
        if not isinstance(row, Mapping) or set(row) != set(names):
            raise InputError(
                f"Scenario {position} is {row!r}, but the first has the fields {names}. "
                "Give every scenario the same fields."
            )
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"The fields of a scenario must be named by strings, not {names}.")
    if unknown := [name for name in static if name not in names]:
        raise InputError(f"static names {unknown}, but the scenarios' fields are {names}.")

    traced = {name: _numbers([row[name] for row in rows]) for name in names if name not in static}
    return [
        Scenario(
            {name: row[name] for name in names},
            {name: arrays[position] for name, arrays in traced.items() if arrays is not None},
            is_bare,
        )
        for position, row in enumerate(rows)
    ]


def _rows(scenarios: Any) -> list[Any]:
    if isinstance(scenarios, Mapping):
        axes = [_axis(values) for values in scenarios.values()]
        _check_count(math.prod(map(len, axes)) if axes else 0)
        return [dict(zip(scenarios, point, strict=True)) for point in itertools.product(*axes)]
    if isinstance(scenarios, pd.DataFrame):
        rows = scenarios.to_dict("records")
    elif hasattr(scenarios, "to_pandas"):
        rows = scenarios.to_pandas().to_dict("records")
    elif isinstance(scenarios, Iterable) and not isinstance(scenarios, str):
        rows = _axis(scenarios)
    else:
        raise InputError(
            f"scenarios is {scenarios!r}. Give a list of dicts, a table, or a dict of lists."
        )
    _check_count(len(rows))
    return rows


def _axis(values: Any) -> list[Any]:
    if isinstance(values, np.ndarray | jax.Array):
        values = np.atleast_1d(values)
        values = values.tolist() if values.ndim == 1 else values
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    return list(itertools.islice(values, MAX_SCENARIOS + 1))


def _check_count(count: int) -> None:
    if count == 0:
        raise InputError("scenarios is empty. Give at least one, or leave the argument out.")
    if count > MAX_SCENARIOS:
        raise InputError(
            f"There are more than {MAX_SCENARIOS:,} scenarios. Split the grid over several runs, "
            "or draw the settings inside the experiment."
        )


def _numbers(values: list[Any]) -> list[np.ndarray] | None:
    """A field's values as arrays of one type, or None if they are not all numbers."""
    if any(isinstance(value, bool | np.bool_) for value in values):
        return None
    try:
        arrays = [np.asarray(value) for value in values]
    except ValueError:
        return None
    kinds = {array.dtype.kind for array in arrays}
    if not kinds <= set("biuf"):
        return None
    # One type for the whole field, so that effects of 0 and 0.5 share a program.
    dtype = np.float64 if "f" in kinds else np.bool_ if kinds == {"b"} else np.int64
    return [array.astype(dtype) for array in arrays]


def stream_words(seed: int, scenario: Scenario | None) -> np.ndarray:
    """The two 32-bit words of the key from which a scenario's replicates are numbered."""
    words = np.array([0, seed], dtype=np.uint32)
    if scenario is None or not scenario.fields:
        return words
    mixed = hashlib.sha256(seed.to_bytes(8, "big") + scenario.digest).digest()
    return np.frombuffer(mixed[:8], dtype=">u4").astype(np.uint32)


def numbered_key(words: Any, number: Any) -> jax.Array:
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl=KEY_IMPLEMENTATION), number)


def replicate_key(number: int, *, seed: int = 0, scenario: Any = None) -> jax.Array:
    """The key that `simulate` gives to a replicate, for calling the experiment by hand.

    Leave `scenario` out for a run without scenarios or with `common_draws=True`.
    """
    number = check_integer("number", number, 0, 2**32 - 1)
    chosen = None if scenario is None else expand([scenario])[0]
    return numbered_key(stream_words(check_seed(seed), chosen), np.uint32(number))
