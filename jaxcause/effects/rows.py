"""The rows of a table, or of a source of chunks, less those that cannot be used."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.errors import InputError, Notes
from jaxcause.tables.columns import as_frame, nonnegative_values, numeric_values, require_columns
from jaxcause.tables.missing import check_missing, report_blanks

T = TypeVar("T")

_READ_AGAIN = (
    "The fit and each question read the data anew, so give a list of tables, a function that"
    " returns a fresh iterator, or jaxcause.read_chunks(path)."
)


class Labels(NamedTuple):
    """Each row's position in `values`, or -1 where it is blank."""

    codes: NDArray[np.integer]
    values: pd.Index

    @classmethod
    def of(cls, column: pd.Series) -> "Labels":
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, count = column.array.codes, len(column.dtype.categories)
            # Usually the first rows show that every category occurs, and the codes will do.
            early = np.bincount(codes[: 1000 * count].astype(np.intp) + 1, minlength=count + 1)
            if early[1:].all():
                categories = pd.Categorical.from_codes(range(count), dtype=column.dtype)
                return cls(codes, pd.Index(categories))
        try:
            codes, values = pd.factorize(column)
        except TypeError as error:
            raise InputError(f"{column.name!r} cannot be used as labels: {error}.") from None
        return cls(codes.astype(np.int32), pd.Index(values, tupleize_cols=False))


class Chunk:
    """Usable rows, with what has been worked out from them. `is_kept` marks them in the input."""

    def __init__(self, frame: pd.DataFrame, is_kept: NDArray[np.bool_] | None = None) -> None:
        self.frame, self.is_kept = frame, is_kept
        self._known: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_known": {}}

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def column(self, name: Any) -> pd.Series:
        if ("column", name) not in self._known:
            require_columns(self.frame, [name])
        return self.remember(("column", name), lambda: self.frame[name])

    def labels(self, name: Any) -> Labels:
        return self.remember(("labels", name), lambda: Labels.of(self.column(name)))

    def numbers(self, name: Any) -> NDArray[np.float64]:
        return self.remember(("numbers", name), lambda: numeric_values(self.column(name)))


class Source:
    """One table, or tables that can be read again and again."""

    def __init__(self, data: Any) -> None:
        is_table = isinstance(data, pd.DataFrame | Mapping | str) or hasattr(data, "to_pandas")
        if isinstance(data, Iterator):
            raise InputError(f"data is an iterator, which can be read only once. {_READ_AGAIN}")
        self.is_chunked = not is_table and (callable(data) or isinstance(data, Iterable))
        self._data = data if self.is_chunked else [as_frame(data).copy(deep=False)]
        first = next(iter(self), None)
        if first is None:
            raise InputError(f"There are no tables in the data. {_READ_AGAIN}")
        self.header = first.iloc[:0].copy()

    def whole(self) -> "Source":
        """All chunks as one table."""
        return Source(pd.concat(self, ignore_index=True)) if self.is_chunked else self

    def __iter__(self) -> Iterator[pd.DataFrame]:
        if not self.is_chunked:
            return iter(self._data)
        tables = self._data() if callable(self._data) else self._data
        if isinstance(tables, pd.DataFrame) or not isinstance(tables, Iterable):
            raise InputError(f"data returned a {type(tables).__name__}, not chunks. {_READ_AGAIN}")
        return (as_frame(table, "Each chunk of the data") for table in tables)


class Rows:
    """Chunks of the rows that have every `needed` column and a positive value in every `size`."""

    def __init__(
        self,
        source: Source,
        needed: Sequence[Any],
        sizes: Sequence[Any],
        missing: str,
        notes: Notes,
    ) -> None:
        self.source, self.notes, self.is_chunked = source, notes, source.is_chunked
        self._needed, self._sizes = list(dict.fromkeys([*needed, *sizes])), sizes
        self._missing = check_missing(missing)
        self._num_read: int | None = None
        self._held = None if source.is_chunked else list(self._read())

    @cached_property
    def first(self) -> Chunk:
        return next(iter(self))

    def __iter__(self) -> Iterator[Chunk]:
        return self._read() if self._held is None else iter(self._held)

    def _read(self) -> Iterator[Chunk]:
        num_tables = num_read = num_blank = num_kept = 0
        blanks: Counter[Any] = Counter()
        for frame in self.source:
            chunk, is_blank = Chunk(frame), np.zeros(len(frame), bool)
            for name in self._needed:
                blank = _is_blank(chunk, name)
                blanks[name] += int(np.count_nonzero(blank))
                is_blank |= blank
            chunk = self._sized(_select(chunk, ~is_blank))
            num_tables, num_read = num_tables + 1, num_read + len(frame)
            num_blank, num_kept = num_blank + int(is_blank.sum()), num_kept + len(chunk)
            if len(chunk):
                yield chunk
        if num_tables == 0 or self._num_read not in (None, num_read):
            raise InputError(f"The data gave other rows when read again. {_READ_AGAIN}")
        if self._num_read is None:
            self._report(num_read, num_blank, num_kept, blanks)
        self._num_read = num_read

    def _sized(self, chunk: Chunk) -> Chunk:
        for name in self._sizes if len(chunk) else ():
            chunk = _select(chunk, nonnegative_values(chunk.column(name)) > 0)
            if not len(chunk):
                break
        return chunk

    def _report(self, num_read: int, num_blank: int, num_kept: int, blanks: Counter[Any]) -> None:
        report_blanks(blanks, num_blank, num_read, self._missing, self.notes)
        if num_kept == 0:
            sizes = " or ".join(map(repr, self._sizes))
            raise InputError(f"Column {sizes} is zero in every row, so no row counts.")


def merged(seen: pd.Index | None, more: pd.Index) -> pd.Index:
    return more if seen is None else seen.append(more).unique()


def in_order(values: pd.Index) -> pd.Index:
    """Sorted, or in a categorical's own order. Mixed numbers and text sort numbers first."""
    if isinstance(values, pd.CategoricalIndex):
        return values.categories.take(np.sort(values.codes))
    if values.dtype == object:
        return pd.Index(pd.factorize(values, sort=True)[1].tolist(), tupleize_cols=False)
    return values.sort_values()


def _is_blank(chunk: Chunk, name: Any) -> NDArray[np.bool_]:
    column = chunk.column(name)
    # Looking for blanks among Python objects costs as much as coding them, which is needed anyway.
    return (
        chunk.labels(name).codes < 0 if column.dtype == object else np.asarray(column.array.isna())
    )


def _select(chunk: Chunk, is_chosen: NDArray[np.bool_]) -> Chunk:
    if is_chosen.all():
        return chunk
    is_kept = np.ones(len(chunk), bool) if chunk.is_kept is None else chunk.is_kept.copy()
    is_kept[is_kept.nonzero()] = is_chosen
    return Chunk(chunk.frame[is_chosen], is_kept)
