"""Parquet, a batch at a time. Its types are kept; its text is read like the text of any file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from jaxcause.errors import InputError
from jaxcause.tables.arrow import arrow_series, declared_categoricals
from jaxcause.tables.reading.cells import Block, clean
from jaxcause.tables.reading.rules import Rule
from jaxcause.tables.reading.settings import Settings
from jaxcause.tables.reading.sources import Source
from jaxcause.tables.reading.stored import Stored

BATCH_ROWS = 2**18


class Parquet(Stored):
    def __init__(self, source: Source, settings: Settings) -> None:
        super().__init__(source, settings)
        self._arrow = source.require("pyarrow")
        # Only after this does Arrow know pandas' periods, and not take months for numbers.
        self._arrow.array(pd.period_range("2000", periods=1, freq="M"))
        with self._open() as file:
            schema = file.schema_arrow
            self._stored, self._declared = schema.names, declared_categoricals(schema)
            # pandas saves an evenly spaced index as its description alone.
            indexes = (schema.pandas_metadata or {}).get("index_columns", [])
            ranges = [each for each in indexes if isinstance(each, dict)]
            self._ranges = [each for each in ranges if each["name"] not in (None, *self._stored)]
        self.names = {~at: clean(str(each["name"])) for at, each in enumerate(self._ranges)} | {
            place: clean(name)
            for place, name in enumerate(self._stored)
            if not name.startswith("__index_level_")
        }

    def blocks(self, places: list[int], plain: Mapping[int, Rule]) -> Iterator[Block]:
        row, wanted = 0, {place: self._stored[place] for place in places if place >= 0}
        with self._open() as file:
            for batch in file.iter_batches(BATCH_ROWS, columns=list(wanted.values())):
                batch.validate(full=True)
                rows = np.arange(row, row := row + len(batch))
                columns = {at: self._values(batch[name], name) for at, name in wanted.items()}
                for at, index in enumerate(self._ranges):
                    columns[~at] = pd.Series(index["start"] + index["step"] * rows)
                yield Block(rows + 1, {at: self._cells(at, columns[at]) for at in places})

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

    def _values(self, column: Any, name: str) -> pd.Series:
        if name in self._declared:  # Parquet itself remembers only categories that are text.
            return column.to_pandas(integer_object_nulls=True).astype("category")
        if self._arrow.types.is_decimal(column.type):
            text = column.cast("string")  # Whole ones may be identifiers, too long for a float.
            texts = text.to_pandas().str.replace(r"\.0*$|(?<=^0)E.*", "", regex=True)
            if texts.dropna().str.fullmatch(r"-?\d+").all():
                return texts
            column = text.cast("float64")
        values = arrow_series(column)
        return values.astype("boolean") if column.type == "bool" and column.null_count else values
