"""Writing files whole or not at all, and tables that a spreadsheet cannot mistake for formulas."""

import csv
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet may also start a cell after a semicolon, a tab or a line break, skip spaces and
# quotes, and take full-width signs for plain ones. A signed number is no formula.
_FORMULA_START = re.compile(
    r"""^(?=[\t\r]) | (?:^|(?<=[;\t\r\n\uff1b]))
    (?![ "]*[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?(?:;|\Z))
    (?=(?:[^\S\t\r\n]|")*[-=+@\uff0d\uff1d\uff0b\uff20\ufe63\ufe66\ufe62\ufe6b])""",
    re.VERBOSE,
)


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that is synced, and replaces `path`, if the block succeeds."""
    target = Path(path)
    if target.exists() and not target.is_file():  # A device or a pipe must not be replaced.
        yield target
        return
    target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    with atomic_path(path) as draft:
        draft.write_bytes(content)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    write_bytes(path, text.encode())


def flat_table(table: "pd.DataFrame") -> "pd.DataFrame":
    """The table with its labels, if it has any, as the first columns."""
    from jaxcause.results import has_labels

    if not has_labels(table):
        return table
    names = list(table.index.names)
    for position, name in enumerate(names):
        while name is not None and name in table.columns:
            names[position] = name = f"{name}_"
    return table.rename_axis(index=names).reset_index()


def csv_text(table: "pd.DataFrame") -> str:
    """CSV, labels first. Text that a spreadsheet would run gets an apostrophe before it."""
    flat = flat_table(table).rename(columns=_as_text)
    flat = flat.apply(
        lambda column: column if column.dtype.kind in "biuf" else column.map(_as_text)
    )
    text = flat.to_csv(index=False, lineterminator="\n")
    if "\r" in text:  # It would end the row, and is not quoted otherwise.
        return flat.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    return text


def _as_text(cell: Any) -> Any:
    return _FORMULA_START.sub("'", cell) if isinstance(cell, str) else cell
