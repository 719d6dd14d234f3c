"""From rows, counts or rates to cells: the distinct combinations of causes, with their events."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.core.noisy_or import Listed
from jaxcause.core.padding import bucket_size, pad_rows
from jaxcause.errors import AssumptionWarning, InputError, Notes
from jaxcause.options import listing
from jaxcause.tables.columns import (
    is_numeric,
    label_codes,
    numeric_values,
    refuse_rows,
    weight_values,
)

BACKGROUND = "background"
MAX_TERMS = 500
MAX_LEVELS = 100
# Narrower designs are padded with causes that never occur, to share one compiled program.
_NARROWEST = 8

Flags = NDArray[np.bool_]
Amounts = NDArray[np.float64]


class Cause(NamedTuple):
    """A column of zeros and ones, or one with `levels`, each of which is a term."""

    name: Any
    levels: list[Any] | None

    @classmethod
    def of(cls, column: pd.Series) -> "Cause":
        is_binary = is_numeric(column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            is_binary = set(column.cat.categories) <= {0, 1}
        return cls(column.name, None if is_binary else label_codes(column, MAX_LEVELS)[1])

    @property
    def terms(self) -> list[Any]:
        return [self.name] if self.levels is None else [f"{self.name}={x}" for x in self.levels]

    def indicators(self, column: pd.Series) -> list[Flags]:
        if self.levels is None:
            values = column.to_numpy() if _is_whole(column) else numeric_values(column)
            is_present = values == 1
            way_out = "For a cause with several levels, convert it to text or a categorical."
            refuse_rows(column, (values != 0) & ~is_present, "must be 0 or 1", way_out)
            return [is_present]
        codes = pd.Index(self.levels).get_indexer(column)
        way_out = "The fit says nothing about other levels."
        refuse_rows(column, codes < 0, f"must be one of {listing(self.levels)}", way_out)
        return [codes == level for level in range(len(self.levels))]


@dataclass(frozen=True)
class Cells:
    """Arrays padded for the core, with the cells that have events first, then by their causes.

    `has_counts` is false for a table of rates, whose `trials` are only relative weights.
    """

    causes: list[Cause]
    packed: NDArray[np.uint8]
    events: Amounts
    trials: Amounts
    has_counts: bool

    @cached_property
    def present(self) -> Flags:
        return _unpacked(self.packed, self.causes)

    def encoded(self) -> Any:
        """Flags, or lists of causes if there are so few that the core is quicker with those."""
        cells, causes, lengths = len(self.trials), _width(self.causes), _lengths(self.packed)
        if not Listed.is_quicker(cells, causes, int(lengths.sum())):
            return self.present
        terms = np.zeros((cells, -(-max(int(lengths.max()), 1) // 8) * 8), np.int16)
        ones = np.flatnonzero(np.unpackbits(self.packed, bitorder="little").view(bool))
        is_filled = np.arange(terms.shape[1], dtype=lengths.dtype) < lengths[:, None]
        terms[: len(lengths)][is_filled] = ones % (8 * self.packed.shape[1]) + 1
        return Listed(terms, causes)  # type: ignore[arg-type]

    @property
    def arrays(self) -> tuple[Flags, Amounts, Amounts]:
        return self.present, self.events, self.trials

    @property
    def terms(self) -> list[Any]:
        return [BACKGROUND, *(term for cause in self.causes for term in cause.terms)]

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.trials))


def read_cells(
    frame: pd.DataFrame, outcome: Any, names: list[Any], trials: Any, weights: Any, notes: Notes
) -> Cells:
    events, sizes, has_counts = _outcomes(frame, outcome, trials, notes)
    if weights is not None:
        times = weight_values(frame[weights])
        events, sizes = events * times, sizes * times
    if not (is_used := sizes > 0).all():
        if not is_used.any():
            raise InputError(f"No row has both trials in {trials!r} and a weight in {weights!r}.")
        frame, events, sizes = frame[is_used], events[is_used], sizes[is_used]
    causes = [Cause.of(frame[name]) for name in names]
    _check_terms(causes)

    distinct, cell_of = _distinct(_packed(frame, causes))
    if not has_counts and len(distinct) < len(frame):
        _check_repeated_rates(frame[outcome], notes)
    events, sizes = (np.bincount(cell_of, each).astype(float) for each in (events, sizes))
    order = np.argsort(_lengths(distinct) + np.int16(MAX_TERMS + 1) * (events == 0), kind="stable")
    return Cells(
        causes, distinct[order], pad_rows(events[order]), pad_rows(sizes[order]), has_counts
    )


def presence(frame: pd.DataFrame, causes: list[Cause]) -> Flags:
    """The padded indicators of each row."""
    return _unpacked(_packed(frame, causes), causes)


def _outcomes(
    frame: pd.DataFrame, outcome: Any, trials: Any, notes: Notes
) -> tuple[Amounts, Amounts, bool]:
    """Each row's events and trials, and whether those are true counts."""
    column = frame[outcome]
    labels = [] if is_numeric(column) else list(column.unique())
    if len(labels) == 2 and all(isinstance(label, str) for label in labels):
        raise InputError(
            f"Column {outcome!r} must hold numbers, and has the labels {listing(sorted(labels))}."
            " Make it 1 for the one that is the event, and 0 for the other."
        )
    values = numeric_values(column)
    is_rate = not _is_whole(column) and bool((values != np.floor(values)).any())
    if trials is None:
        way_out = "If it counts events, name the column of trials; if it is a percentage, divide."
        refuse_rows(column, (values < 0) | (values > 1), "must be 0, 1 or a rate between", way_out)
        return values, np.ones_like(values), not is_rate
    sizes = weight_values(frame[trials])
    if is_rate and values.max() <= 1:
        notes.append(f"Column {outcome!r} was read as rates, out of the trials in {trials!r}.")
        values = values * sizes
    rule = f"must count events, from 0 to the trials in {trials!r}"
    refuse_rows(column, (values < 0) | (values > sizes), rule, "Correct or remove such rows.")
    return values, sizes, True


def _is_whole(column: pd.Series) -> bool:
    """Whether its type holds only integers, so that it needs no copy and no check for blanks."""
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu"


def _check_repeated_rates(column: pd.Series, notes: Notes) -> None:
    """A table of rates has a row per cell, so repeats suggest an outcome that is something else."""
    is_fraction = numeric_values(column) % 1 > 0
    if is_fraction.mean() < 0.5:
        way_out = "Correct such rows or, if these are rates, name the column of their trials."
        refuse_rows(column, is_fraction, "must be 0 or 1 like its other rows", way_out)
    notes.warn(
        f"Column {column.name!r} is not binary and was read as rates, averaged over the rows with"
        " the same causes. If it is a measurement and not a rate, the model does not apply.",
        AssumptionWarning,
    )


def _check_terms(causes: list[Cause]) -> None:
    terms = pd.Series([BACKGROUND, *(term for cause in causes for term in cause.terms)])
    if len(terms) - 1 > MAX_TERMS:
        raise InputError(
            f"The causes have {len(terms) - 1:,} terms, counting each level as one, and the limit"
            f" is {MAX_TERMS}. Leave some out, or merge their levels."
        )
    if terms.duplicated().any():
        repeated = listing(terms[terms.duplicated()])
        raise InputError(f"Two rows of the result would be called {repeated}. Rename the cause.")


def _width(causes: list[Cause]) -> int:
    return max(_NARROWEST, sum(len(cause.terms) for cause in causes))


def _packed(frame: pd.DataFrame, causes: list[Cause]) -> NDArray[np.uint8]:
    """A bit for each term, a column at a time, so that a large table is never copied whole."""
    packed = np.zeros((-(-_width(causes) // 8), len(frame)), np.uint8)
    flags = (flag for cause in causes for flag in cause.indicators(frame[cause.name]))
    for term, flag in enumerate(flags):
        packed[term // 8] |= flag.view(np.uint8) * 2 ** (term % 8)
    return np.ascontiguousarray(packed.T)


def _distinct(packed: NDArray[np.uint8]) -> tuple[NDArray[np.uint8], NDArray[np.intp]]:
    """The different rows, and which of them each row is. Hashing words beats sorting bytes."""
    if packed.shape[1] <= 2:  # Then a table of every possible row beats both.
        word = np.dtype(f"<u{packed.shape[1]}")
        codes, is_seen = packed.view(word).ravel(), np.zeros(256**word.itemsize, bool)
        is_seen[codes] = True
        seen = np.flatnonzero(is_seen).astype(word)
        return seen[:, None].view(np.uint8), (np.cumsum(is_seen) - 1)[codes]
    words = pd.DataFrame(np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8))).view(np.uint64))
    cell_of = words.groupby(list(words)).ngroup().to_numpy()
    member = np.empty(cell_of.max() + 1, np.intp)
    member[cell_of] = np.arange(len(packed))
    return packed[member], cell_of


def _lengths(packed: NDArray[np.uint8]) -> NDArray[np.int16]:
    """How many causes each row has."""
    return np.einsum("ij->i", np.bitwise_count(packed), dtype=np.int16)


def _unpacked(packed: NDArray[np.uint8], causes: list[Cause]) -> Flags:
    padded = pad_rows(packed, bucket_size(len(packed)))
    return np.unpackbits(padded, axis=1, count=_width(causes), bitorder="little").view(bool)
