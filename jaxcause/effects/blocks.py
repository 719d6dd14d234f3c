"""Cutting the rows into padded blocks of centred features, which the core takes."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcause.core.device import compile_ahead
from jaxcause.core.effects.basis import centred_maps, rotation
from jaxcause.core.effects.design import Design
from jaxcause.core.effects.families import Family
from jaxcause.core.effects.fitting import Start, Survey, first_fit, survey
from jaxcause.core.effects.passes import Block, rows_at_once
from jaxcause.core.padding import bucket_size
from jaxcause.effects.census import Census
from jaxcause.effects.encoding import Encoding
from jaxcause.effects.factors import AS_OBSERVED, Evaluator, Setting
from jaxcause.effects.formula import Factor
from jaxcause.effects.observations import Outcome, Roles, counts_of, offset_of, outcome_of
from jaxcause.effects.rows import Chunk, Rows
from jaxcause.tables.columns import nonnegative_values

_SMALLEST, _LARGEST = 2**10, 2**22
_HELD_ENTRIES = 2**25  # A table's blocks are kept between passes up to this size: 270 MB.


@dataclass(frozen=True)
class Layout:
    """An encoding whose features are centred and, if they were too alike, rotated."""

    encoding: Encoding
    center: NDArray[np.float64]
    maps: Any
    block_rows: int
    turn: NDArray[np.float64] | None = None

    @classmethod
    def of(cls, encoding: Encoding, first: Chunk, num_outcomes: int) -> "Layout":
        _, num_features, width = encoding.maps.shape
        row_entries = max(width, num_features**2 if len(encoding.maps) > 1 else 0) * num_outcomes
        block_rows = max(rows_at_once(_LARGEST, row_entries), _SMALLEST)
        # Any value amid the data will do as a centre, which a mean with one wild row is not.
        features = encoding.features(first, slice(_SMALLEST), AS_OBSERVED)
        center: Any = np.array([0, *map(_middle, features[1:])], np.float64)
        return cls(encoding, center, centred_maps(encoding.maps, center), block_rows)

    def in_one_piece(self, rows: int) -> "Layout":
        return replace(self, block_rows=bucket_size(rows, _SMALLEST))

    def pieces(self, chunk: Chunk) -> Iterator["Piece"]:
        size, step = bucket_size(len(chunk), _SMALLEST), self.block_rows // 8
        if size > self.block_rows:  # Blocks of one size, chosen to leave little padding.
            size = step * math.ceil(len(chunk) / math.ceil(len(chunk) / self.block_rows) / step)
        for start in range(0, len(chunk), size):
            yield Piece(self, chunk, slice(start, min(start + size, len(chunk))), size)


@dataclass(frozen=True)
class Piece:
    """Some rows of a chunk, to be padded with zeros to `size`."""

    layout: Layout
    chunk: Chunk
    rows: slice
    size: int

    @property
    def length(self) -> int:
        return self.rows.stop - self.rows.start

    def features(self, setting: Setting) -> Any:
        layout = self.layout
        features = _aligned(len(layout.center), self.size)
        features[:, self.length :] = 0
        columns = layout.encoding.features(self.chunk, self.rows, setting)
        for row, column, center in zip(features, columns, layout.center, strict=True):
            np.subtract(column, center, out=row[: self.length])
        return features if layout.turn is None else layout.turn @ features

    def cells(self, setting: Setting) -> Any:
        return self.padded(self.layout.encoding.cells(self.chunk, self.rows, setting), np.int32)

    def padded(self, values: Any, dtype: type = np.float64) -> Any:
        """Values for this piece's rows. None is zeros."""
        if values is None:
            return _constant(0, self.size, self.size, dtype)
        return _padded(values, self.length, self.size, dtype)

    def taken(self, column: NDArray | None, default: int) -> Any:
        """This piece's part of one of the chunk's columns. None is `default` throughout."""
        if column is None:
            return _constant(default, self.length, self.size, np.float64)
        return self.padded(column[self.rows])


@dataclass(frozen=True)
class Blocks:
    """The data as blocks, encoded afresh for each pass."""

    rows: Rows
    roles: Roles
    census: Census
    layout: Layout
    family: Family
    evaluator: Evaluator
    outcomes: tuple[Factor, ...]

    def __iter__(self) -> Iterator[Block]:
        for chunk in self.rows:
            outcomes = [
                outcome_of(chunk, self.roles, self.evaluator, factor, position, self.family)
                for position, factor in enumerate(self.outcomes)
            ] or [Outcome(np.zeros(len(chunk)), None)]
            if self.roles.per is not None:
                outcomes.append(Outcome(nonnegative_values(chunk.column(self.roles.per)), None))
            clusters = [] if self.census.clusters is None else self.census.clusters.numbers(chunk)
            for piece in self.layout.pieces(chunk):
                yield self._block(piece, outcomes, clusters)

    def _block(self, piece: Piece, outcomes: list[Outcome], clusters: list[NDArray]) -> Block:
        chunk, roles = piece.chunk, self.roles
        return Block(
            design=Design(piece.features(AS_OBSERVED), piece.cells(AS_OBSERVED)),
            outcome=_stacked([piece.taken(outcome.mean, 0) for outcome in outcomes]),
            spread=_stacked([piece.taken(outcome.spread, 0) for outcome in outcomes]),
            counts=piece.taken(counts_of(chunk, roles), 1),
            weights=piece.taken(None if roles.weights is None else chunk.numbers(roles.weights), 1),
            offset=piece.padded(offset_of(chunk, roles, piece.rows, AS_OBSERVED)),
            clusters=tuple(piece.padded(way[piece.rows], np.int32) for way in clusters),
        )

    def first_pass(
        self, steps: Callable[..., Any] | None = None
    ) -> tuple["Blocks", Iterable[Block], Survey, Start]:
        """Survey the data; again, with rotated features, if that is needed for accuracy.

        `steps(block, maps)` are compiled meanwhile.
        """
        layout = self.layout
        is_small = self.census.num_rows * (len(layout.center) + 4) <= _HELD_ENTRIES
        blocks: Iterable[Block] = self
        if is_small and not self.rows.is_chunked:
            blocks = _Held(iter(self))
            if steps is not None:
                compile_ahead(steps, next(iter(blocks)), layout.maps)
        found = survey(
            blocks, layout.maps, len(self.outcomes) + len(self.roles.per_columns) or 1, self.family
        )
        start = first_fit(found, layout.maps)
        if layout.turn is not None or not start.is_ill_conditioned:
            return self, blocks, found, start
        turn, inverse = map(np.asarray, rotation(found.moments))
        return replace(
            self, layout=replace(layout, maps=inverse @ layout.maps, turn=turn)
        ).first_pass()


class _Held:
    """Keeps blocks as they first pass, so that encoding one overlaps with summing the last."""

    def __init__(self, blocks: Iterator[Block]) -> None:
        self._coming = blocks
        self._held: list[Block] = []

    def __iter__(self) -> Iterator[Block]:
        yield from self._held[:]
        for block in self._coming:
            self._held.append(block)
            yield block


@lru_cache(maxsize=16)
def _constant(value: int, length: int, size: int, dtype: type) -> NDArray:
    """Shared between blocks, so never written to."""
    return _padded(value, length, size, dtype)


def _padded(values: Any, length: int, size: int, dtype: type) -> NDArray:
    padded = _aligned(1, size, dtype)[0]
    padded[:length], padded[length:] = values, 0
    return padded


def _middle(values: Any) -> float:
    return np.sort(values, axis=None)[np.size(values) // 2]


def _stacked(rows: list[NDArray]) -> Any:
    return rows[0][None] if len(rows) == 1 else np.stack(rows)


def _aligned(rows: int, columns: int, dtype: type = np.float64) -> NDArray:
    """An empty array on a 64-byte boundary, which JAX can use on a CPU without a copy."""
    size = rows * columns * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(rows, columns)
