"""`infer_directions`: every pair of columns."""

from collections.abc import Hashable, Iterable, Iterator
from itertools import combinations
from typing import Any

import pandas as pd

from jaxcause.direction.fit import infer_direction
from jaxcause.direction.pair import read_pair
from jaxcause.errors import InputError, Notes
from jaxcause.options import listing
from jaxcause.tables.columns import as_frame, as_names, is_numeric, require_columns

MAX_COLUMNS = 200


def infer_directions(
    data: Any, columns: Iterable[Hashable] | None = None, **options: Any
) -> pd.DataFrame:
    """`infer_direction` on every pair of `columns`, with the same options: a row per pair.

    By default all numeric columns are used. Each pair is judged alone, so the other columns act
    as hidden causes and an arrow may be an indirect one. `notes` holds a pair's warnings.
    """
    if options.get("cause") is not None:
        raise InputError("cause belongs to one pair of columns. Use infer_direction.")
    frame = as_frame(data)
    pairs = checked_pairs(frame, columns, options.get("missing", "drop"))
    return pd.concat(infer_direction(frame, x1, x2, **options).to_frame() for x1, x2 in pairs)


def checked_pairs(
    frame: pd.DataFrame, columns: Iterable[Hashable] | None, missing: str
) -> Iterator[tuple[Any, Any]]:
    """Every pair of the columns. Any that would be refused is refused now, before the long work."""
    names = list(frame.columns) if columns is None else as_names(columns, "columns")
    require_columns(frame, names)
    if columns is None and (text := [name for name in names if not is_numeric(frame[name])]):
        Notes().warn(f"Left out the columns that do not hold numbers: {listing(text)}.")
        names = [name for name in names if name not in text]
    if not 2 <= len(names) <= MAX_COLUMNS:
        raise InputError(
            f"From 2 to {MAX_COLUMNS} numeric columns are needed, not {len(names):,}."
            " Choose them with columns."
        )
    for x1, x2 in combinations(names, 2):
        read_pair(frame, x1, x2, missing, _QuietNotes())
    return combinations(names, 2)


class _QuietNotes(Notes):
    def warn(self, message: str, category: type[Warning] = Warning) -> None:
        self.append(message)
