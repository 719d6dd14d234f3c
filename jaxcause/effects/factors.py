"""Evaluating a formula's factors, on the data as they are or with some columns set to values."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval
from numpy.typing import NDArray

from jaxcause.effects.formula import Factor, columns_of, without_backticks
from jaxcause.effects.rows import Chunk, Labels, Rows
from jaxcause.effects.transforms import TRANSFORMS
from jaxcause.errors import InputError
from jaxcause.tables.columns import is_numeric, numeric_values

MAX_LEARNING_ROWS = 2**20
EMPTY_SPEC = ModelSpec(formula=[], output="pandas")

Numbers = dict[Any, NDArray[np.float64]]


class Evaluated(NamedTuple):
    """Labels, or columns of numbers by name. `metadata` is formulaic's, if a transform set any."""

    values: Labels | Numbers
    metadata: Any = None


@dataclass(frozen=True)
class Setting:
    """Values that every row is given, and what has been worked out from them."""

    values: Mapping[Any, Any] = field(default_factory=dict)
    known: dict[Any, Any] = field(default_factory=dict)

    def apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.copy(deep=False)
        for name in self.values.keys() & set(frame.columns):
            value, dtype = self.values[name], frame[name].dtype
            is_level = isinstance(dtype, pd.CategoricalDtype) and value in dtype.categories
            frame[name] = pd.Series(value, frame.index, dtype if is_level else None)
        return frame


AS_OBSERVED = Setting()


class Evaluator:
    """Holds what stateful transforms learnt, such as a spline's knots."""

    def __init__(self, context: Mapping[str, Any]) -> None:
        self._context = context
        self._states: dict[str, dict[str, Any]] = {}

    def whole(self, factor: Factor, chunk: Chunk) -> Evaluated:
        return chunk.remember(factor, lambda: self._evaluate(factor, chunk))

    def part(self, factor: Factor, chunk: Chunk, rows: slice, setting: Setting) -> Labels | Numbers:
        """The factor on some rows. Where it is the same on all, there is a single row."""
        untouched = [name for name in factor.columns if name not in setting.values]
        if len(untouched) == len(factor.columns):
            return _sliced(self.whole(factor, chunk).values, rows)
        if factor not in setting.known:
            self.require_rowwise(factor, chunk)
            frame = chunk.frame[list(factor.columns)].iloc[rows if untouched else slice(1)]
            values = self._evaluate(factor, Chunk(setting.apply(frame))).values
            if untouched:
                return values
            setting.known[factor] = values
        return setting.known[factor]

    def require_rowwise(self, factor: Factor, chunk: Chunk) -> None:
        """A row's value must not depend on other rows, or setting a column would change it."""
        if factor.is_column or chunk.remember(
            ("rowwise", factor), lambda: self._is_rowwise(factor, chunk)
        ):
            return
        raise not_rowwise(factor.text)

    def depends_on_sample(self, factor: Factor, chunk: Chunk) -> bool:
        """Whether a row would have another value, had transforms learnt from other rows."""
        return not (factor.is_column or self._is_rowwise(factor, chunk, is_afresh=True))

    def learn(self, factors: list[Factor], rows: Rows, count_columns: list[Any]) -> None:
        """Teach stateful transforms from all observations, or an even sample of very many."""
        factors = [factor for factor in factors if factor.is_stateful and factor.columns]
        if factors and (rows.is_chunked or count_columns):
            sample = Chunk(_even_sample(rows, columns_of(factors), count_columns))
            for factor in factors:
                self._evaluate(factor, sample)

    def _is_rowwise(self, factor: Factor, chunk: Chunk, is_afresh: bool = False) -> bool:
        whole, frame = self.whole(factor, chunk).values, chunk.frame[list(factor.columns)]
        for row in telling_rows(frame):
            evaluator = Evaluator(self._context) if is_afresh else self
            try:
                alone = evaluator._evaluate(factor, Chunk(frame.iloc[row : row + 1])).values
            except InputError:
                return False
            if not _agree(alone, _sliced(whole, slice(row, row + 1))):
                return False
        return True

    def _evaluate(self, factor: Factor, chunk: Chunk) -> Evaluated:
        if factor.is_column:
            if is_numeric(chunk.column(factor.text)):
                return Evaluated({None: chunk.numbers(factor.text)})
            return Evaluated(chunk.labels(factor.text))
        columns = {name: _operand(chunk.column(name), factor) for name in factor.columns}
        result = self._run(factor, columns)
        metadata = getattr(result, "__formulaic_metadata__", None)
        if metadata is not None and metadata.kind.value == "categorical":
            for name, column in columns.items():
                if result.__wrapped__ is column:
                    return Evaluated(chunk.labels(name), metadata)
            return Evaluated(_labels(_series(result, factor, chunk)), metadata)
        result = as_columns(result)
        if isinstance(result, dict):
            parts = {key: _series(part, factor, chunk) for key, part in result.items()}
            return Evaluated({key: numeric_values(part) for key, part in parts.items()}, metadata)
        column = _series(result, factor, chunk)
        return Evaluated({None: numeric_values(column)} if is_numeric(column) else _labels(column))

    def _run(self, factor: Factor, columns: dict[str, pd.Series]) -> Any:
        scope = {**TRANSFORMS, **self._context, **columns, "Q": columns.__getitem__}
        code, aliases = without_backticks(factor.text)
        scope |= {alias: scope[name] for alias, name in aliases.items() if name in scope}
        state = self._states.setdefault(factor.text, {})
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # What is not finite is refused.
                return stateful_eval(code, scope, None, state, EMPTY_SPEC)
        except Exception as error:  # This is the user's own code.
            reason = str(error).rstrip(".")
            raise InputError(f"The formula cannot compute {factor.text}: {reason}.") from error


def telling_rows(frame: pd.DataFrame) -> list[int]:
    """The rows most likely to change when taken alone: the ends, the middle and the extremes."""
    numbers = [column for _, column in frame.items() if is_numeric(column)]
    extremes = (int(at) for column in numbers for at in (column.argmin(), column.argmax()))
    return sorted({0, len(frame) // 2, len(frame) - 1, *extremes})


def not_rowwise(text: str) -> InputError:
    return InputError(
        f"In {text}, a row's value depends on the other rows, so it cannot be computed for chunks,"
        " for counts, or with a column set to a value. Use center() or scale(), or add a column."
    )


def _operand(column: pd.Series, factor: Factor) -> pd.Series:
    """Numbers in a type that arithmetic does not overflow. Inside C() they are labels, and stay."""
    if factor.text.startswith("C(") or not is_numeric(column):
        return column
    if column.dtype.kind == "b":
        return column.astype(bool)
    is_exact = column.dtype.kind in "iu" and not factor.is_stateful and "*" not in factor.text
    return column.astype(np.int64 if is_exact else np.float64)


def _series(values: Any, factor: Factor, chunk: Chunk) -> pd.Series:
    values = getattr(values, "__wrapped__", values)
    if np.shape(values) != (len(chunk),):
        raise InputError(f"{factor.text} in the formula must give one value for each row.")
    values = values.array if isinstance(values, pd.Series) else values
    return pd.Series(values, chunk.frame.index, name=factor.text, copy=False)


def _labels(column: pd.Series) -> Labels:
    labels = Labels.of(column)
    if (labels.codes < 0).any():
        raise InputError(f"{column.name} in the formula leaves some rows without a label.")
    return labels


def _sliced(values: Labels | Numbers, rows: slice) -> Labels | Numbers:
    if isinstance(values, Labels):
        return Labels(values.codes[rows], values.values)
    return {key: column[rows] for key, column in values.items()}


def _agree(left: Labels | Numbers, right: Labels | Numbers) -> bool:
    if isinstance(left, Labels) and isinstance(right, Labels):
        return bool(left.values[left.codes[0]] == right.values[right.codes[0]])
    if isinstance(left, Labels) or isinstance(right, Labels) or left.keys() != right.keys():
        return False
    return all(np.allclose(left[key], right[key], rtol=1e-9, atol=1e-12) for key in left)


def _even_sample(rows: Rows, names: list[str], count_columns: list[Any]) -> pd.DataFrame:
    """Every k-th observation, with k as small as the limit allows, and the extreme rows."""
    parts: list[tuple[pd.DataFrame, NDArray, NDArray]] = []
    extremes, position, stride = [], 0, 1

    def repeats(starts: NDArray, ends: NDArray) -> NDArray:
        return -starts // stride - -ends // stride

    for chunk in rows:
        frame = chunk.frame[names]
        counts = np.prod([np.ones(len(chunk)), *map(chunk.numbers, count_columns)], axis=0)
        ends = position + np.ceil(counts).astype(np.int64).cumsum()
        parts.append((frame, np.r_[position, ends[:-1]], ends))
        position = int(ends[-1])
        while position > stride * MAX_LEARNING_ROWS:
            stride *= 2
        chosen = [repeats(starts, ends) > 0 for _, starts, ends in parts]
        parts = [(f[k], s[k], e[k]) for (f, s, e), k in zip(parts, chosen, strict=True)]
        numbers = [chunk.numbers(name) for name in names if is_numeric(frame[name])]
        extremes.append(frame.iloc[[at for x in numbers for at in (x.argmin(), x.argmax())]])
    taken = [f.iloc[np.arange(len(f)).repeat(repeats(s, e))] for f, s, e in parts]
    return pd.concat(taken + (extremes if stride > 1 else []), ignore_index=True)
