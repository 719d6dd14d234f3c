"""How many trips a program's loops really make, for reading its compiled form on another device.

A loop is known by the outline of its operations, which is the same on every device and for any
number of vmapped data sets. Loops with one outline cost the same, so their trips are pooled.
"""

import hashlib
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax._src.lax.control_flow.loops import _while_lowering, while_p
from jax.extend.core import jaxpr_as_fun
from jax.extend.mlir import ir
from jax.interpreters import mlir


class Trips:
    """Call it with a loop's line of HLO for its mean trips, the most over all `runs`."""

    def __init__(self) -> None:
        self._means: dict[str, float] = {}
        self._trips: Counter[str] = Counter()
        self._ends: Counter[str] = Counter()

    def __call__(self, line: str) -> float:
        labels = re.findall(r"loop_[0-9a-f]{12}", line)
        if not labels or labels[-1] not in self._means:
            raise LookupError(f"No trips were counted for {line[-400:]}")
        return self._means[labels[-1]]

    def end_run(self) -> None:
        for label, ends in self._ends.items():
            self._means[label] = max(self._means[label], self._trips[label] / ends)
        self._trips, self._ends = Counter(), Counter()

    @contextmanager
    def counting(self) -> Iterator[None]:
        """A program lowered within it tells us of every test of a loop."""

        def counted(context: Any, *args: Any, cond_jaxpr: Any, **params: Any) -> Any:
            label = _label(cond_jaxpr, params["body_jaxpr"])
            self._means.setdefault(label, 0.0)
            (answer,) = cond_jaxpr.out_avals

            def note(goes_on: np.ndarray) -> np.ndarray:
                if np.asarray(goes_on).any():
                    self._trips[label] += 0.5 if answer.shape else 1  # A batched one tests twice.
                else:
                    self._ends[label] += 1
                return goes_on

            def test(*state: Any) -> Any:
                shape = jax.ShapeDtypeStruct(answer.shape, answer.dtype)
                return jax.pure_callback(note, shape, *jaxpr_as_fun(cond_jaxpr)(*state))

            telling = jax.make_jaxpr(test)(*cond_jaxpr.in_avals)
            return _while_lowering(context, *args, cond_jaxpr=telling, **params)

        with _lowering_loops(counted):
            yield


@contextmanager
def labelling() -> Iterator[None]:
    """A program lowered within it has each loop's label in its HLO."""

    def labelled(context: Any, *args: Any, **params: Any) -> Any:
        with ir.Location.name(_label(params["cond_jaxpr"], params["body_jaxpr"])):
            return _while_lowering(context, *args, **params)

    with _lowering_loops(labelled):
        yield


@contextmanager
def _lowering_loops(rule: Any) -> Iterator[None]:
    mlir.register_lowering(while_p, rule)
    try:
        yield
    finally:
        mlir.register_lowering(while_p, _while_lowering)


def _label(*programs: Any) -> str:
    outline = [
        (str(result.aval.dtype), result.aval.ndim)
        for program in programs
        for equation in program.eqns
        for result in equation.outvars
    ]
    return f"loop_{hashlib.sha256(repr(outline).encode()).hexdigest()[:12]}"
