"""The columns that say what a row stands for: its outcome, size, weight and offset."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.core.effects import Family
from jaxcause.effects.factors import Evaluator, Setting
from jaxcause.effects.formula import Factor
from jaxcause.effects.rows import Chunk, Labels
from jaxcause.errors import InputError
from jaxcause.tables.columns import numeric_values, refuse_rows

Column = NDArray[np.float64]

_RANGES = {
    "binomial": ("lie from 0 to 1", "If it counts events, name the column of trials in trials=."),
    "poisson": ("not be negative", "Choose another family."),
    "gamma": ("be positive", "With zeros, use family='poisson'."),
}


@dataclass(frozen=True)
class Roles:
    treatment: Any
    weights: Any = None
    counts: Any = None
    trials: Any = None
    offset: Any = None
    exposure: Any = None
    cluster: tuple[Any, ...] = ()
    variance: tuple[Any, ...] = ()
    absorb: tuple[Any, ...] = ()
    per: Any = None

    @property
    def count_columns(self) -> list[Any]:
        return _given(self.counts, self.trials)

    @property
    def size_columns(self) -> list[Any]:
        """A row with a zero in one of these stands for nothing."""
        return _given(self.counts, self.trials, self.weights)

    @property
    def offset_columns(self) -> list[Any]:
        return _given(self.offset, self.exposure)

    @property
    def per_columns(self) -> list[Any]:
        return _given(self.per)

    @property
    def other_columns(self) -> list[Any]:
        labels = [self.treatment, *self.cluster, *self.absorb]
        return [*labels, *self.offset_columns, *self.per_columns]


class Outcome(NamedTuple):
    """Each row's mean, and its sum of squares about the mean if it is not zero."""

    mean: Column
    spread: Column | None


def counts_of(chunk: Chunk, roles: Roles) -> Column | None:
    """How many observations each row stands for; None for one each."""

    def compute() -> Column | None:
        for name in roles.count_columns:
            is_broken = chunk.numbers(name) % 1 != 0
            way_out = "For weights that are not counts, use weights=."
            refuse_rows(chunk.column(name), is_broken, "must hold whole numbers", way_out)
        return _product(chunk, roles.count_columns)

    return chunk.remember("counts", compute)


def sizes_of(chunk: Chunk, roles: Roles) -> Column | None:
    """Each row's weight in an average; None for equal weights."""
    return _product(chunk, roles.size_columns)


def offset_of(chunk: Chunk, roles: Roles, rows: slice, setting: Setting) -> Column | None:
    if not roles.offset_columns:
        return None
    frame = setting.apply(chunk.frame[list(dict.fromkeys(roles.offset_columns))].iloc[rows])
    offset = np.zeros(len(frame)) if roles.offset is None else numeric_values(frame[roles.offset])
    if roles.exposure is None:
        return offset
    exposure = numeric_values(frame[roles.exposure])
    refuse_rows(frame[roles.exposure], exposure <= 0, "must be positive", "Remove such rows.")
    return offset + np.log(exposure)


def outcome_of(
    chunk: Chunk, roles: Roles, evaluator: Evaluator, factor: Factor, position: int, family: Family
) -> Outcome:
    def compute() -> Outcome:
        column, counts = _outcome_column(chunk, evaluator, factor), counts_of(chunk, roles)
        values, trials, variance = column.to_numpy(), None, None
        if roles.trials is not None:
            if family.name == "gamma":
                raise InputError("trials= counts events, which the gamma family cannot describe.")
            trials = chunk.numbers(roles.trials)
            rule = f"must count events, from 0 up to {roles.trials!r}"
            refuse_rows(column, (values < 0) | (values > trials), rule, "Correct such rows.")
        if roles.variance:
            variance = _variance(chunk.column(roles.variance[position]), counts)
        mean, spread = family.mean_and_spread(values, counts, trials, variance)
        if family.name in _RANGES:
            rule, way_out = _RANGES[family.name]
            rule = f"must {rule} for the {family.name} family"
            refuse_rows(column, ~family.admits(mean), rule, way_out)
        return Outcome(mean, spread)

    return chunk.remember(("outcome", position), compute)


def _outcome_column(chunk: Chunk, evaluator: Evaluator, factor: Factor) -> pd.Series:
    if factor.is_column:
        values = chunk.numbers(factor.text)
    else:
        found = evaluator.whole(factor, chunk).values
        if isinstance(found, Labels) or len(found) != 1:
            raise InputError(f"The outcome {factor.text} must be one column of numbers.")
        (values,) = found.values()
    return pd.Series(values, chunk.frame.index, name=factor.text, copy=False)


def _variance(column: pd.Series, counts: Any) -> Column:
    """A cell of one row has no variance, so there a blank is right."""
    is_blank = column.isna().to_numpy()
    rule = "must give the variance of every cell of two or more"
    refuse_rows(column, is_blank & (counts > 1), rule, "Fill or remove such rows.")
    variance = np.zeros(len(column))
    if not is_blank.all():
        variance[~is_blank] = numeric_values(column[~is_blank])
    refuse_rows(column, variance < 0, "must not be negative", "Correct such rows.")
    return variance


def _product(chunk: Chunk, names: list[Any]) -> Column | None:
    if len(names) < 2:
        return chunk.numbers(names[0]) if names else None
    return np.prod([chunk.numbers(name) for name in names], axis=0)


def _given(*names: Any) -> list[Any]:
    return [name for name in names if name is not None]
