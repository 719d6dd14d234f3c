"""Parquet, a batch at a time. Its types are kept; its text is read like the text of any file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from jaxcause.errors import InputError
from jaxcause.tables.reading.cells import Block, Texts, clean
from jaxcause.tables.reading.rules import Rule
from jaxcause.tables.reading.settings import Settings
from jaxcause.tables.reading.sources import Source

BATCH_ROWS = 2**18


class Parquet:
    row_word = "row"
    sep = "\t"  # Like a tab, the format says nothing about the decimal mark.

    def __init__(self, source: Source, settings: Settings) -> None:
        self._source, self._settings, self.name = source, settings, source.name
        self._arrow = source.require("pyarrow")
        with self._open() as file:
            self._stored = file.schema_arrow.names
        self.names = {
            place: clean(name)
            for place, name in enumerate(self._stored)
            if not name.startswith("__index_level_")
        }

    def head(self) -> Block:
        return Block(np.arange(0), {})

    def blocks(self, places: list[int], plain: Mapping[int, Rule]) -> Iterator[Block]:
        row = 1
        with self._open() as file:
            for batch in file.iter_batches(BATCH_ROWS, columns=[self._stored[at] for at in places]):
                batch.validate(full=True)
                columns = {place: self._cells(batch[self._stored[place]]) for place in places}
                yield Block(np.arange(row, row + len(batch)), columns)
                row += len(batch)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        parquet = self._source.require("pyarrow.parquet")
        with self._source.open() as file:
            try:
                yield parquet.ParquetFile(file)
            except InputError:
                raise
            except (self._arrow.ArrowException, ValueError, KeyError) as error:
                raise self._source.damaged(error) from None

    def _cells(self, column: Any) -> Texts | pd.Series:
        types = self._arrow.types
        if types.is_string(column.type) or types.is_large_string(column.type):
            return Texts.of(column.to_pandas(), self._settings.na_values)
        if types.is_decimal(column.type):
            column = column.cast("string").cast("float64")
        values = column.to_pandas(date_as_object=False)
        return (
            values.astype("boolean")
            if types.is_boolean(column.type) and column.null_count
            else values
        )
