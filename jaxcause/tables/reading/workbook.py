"""An xlsx sheet as CSV, so that titles, totals and numbers typed as text get the same reading."""

import csv
import datetime
import re
import tempfile
import warnings
from typing import IO, Any

from jaxcause.errors import InputError, Notes
from jaxcause.options import listing, suggestion
from jaxcause.tables.reading.cells import clean
from jaxcause.tables.reading.settings import Settings, option
from jaxcause.tables.reading.sources import Source


def sheet_as_text(source: Source, settings: Settings, notes: Notes) -> Source:
    """A line for each row of the sheet, so that line numbers are the spreadsheet's own."""
    openpyxl = source.require("openpyxl")
    with source.open() as file, tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as text:
        try:
            with warnings.catch_warnings():
                # It warns of styles and extensions that it would lose on saving.
                warnings.filterwarnings("ignore", module="openpyxl")
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
                chosen, others = _choose(book.worksheets, settings.sheet, source.name)
                _write_rows(chosen, settings.decimal or ".", text)
        except InputError:
            raise
        except Exception as error:  # A damaged workbook fails anywhere in openpyxl or its parsers.
            raise source.damaged(error) from None
        text.seek(0)
        converted = Source(text)
    if others:
        notes.warn(
            f"{source.name} has several sheets. {chosen.title!r} was read, and not "
            f"{listing(others)}. Choose one, as in {option('sheet', chosen.title)}."
        )
    converted.name = source.name
    return converted


def _choose(sheets: list[Any], wanted: str | int | None, name: str) -> tuple[Any, list[str]]:
    """The sheet to read, and the titles of others that might have been meant."""
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs record a wrong size.
    if wanted is None:
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        filled = [sheet for sheet in shown if any(map(any, sheet.iter_rows(values_only=True)))]
        if not filled:
            raise InputError(f"{name} is empty. A table needs column names and rows.")
        return filled[0], [sheet.title for sheet in filled[1:]]
    by_number = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    by_title = {sheet.title: sheet for sheet in sheets}
    known = by_number if isinstance(wanted, int) else by_number | by_title
    if str(wanted) not in known:
        raise InputError(
            f"There is no sheet {wanted!r} in {name}.{suggestion(wanted, by_title)} "
            f"The sheets, numbered from 1, are {listing(by_title)}."
        )
    return known[str(wanted)], []


def _write_rows(sheet: Any, decimal: str, text: IO[str]) -> None:
    """All filled rows at the width of the widest, which is known only at the end."""
    width = 0
    with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as ragged:
        writer = csv.writer(ragged)
        for row in sheet.iter_rows():
            cells = [_as_text(cell, decimal) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            width = max(width, len(cells))
            writer.writerow(cells)
        ragged.seek(0)
        padded = (row and row + [""] * (width - len(row)) for row in csv.reader(ragged))
        csv.writer(text).writerows(padded)


def _as_text(cell: Any, decimal: str) -> str:
    value = cell.value
    if value is None or isinstance(value, str):
        return clean(value or "")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # Shown as 007, stored as 7.
    # With a fourth decimal, a stored 1.234 cannot be taken for thousands.
    text = f"{value}0" if re.fullmatch(r"-?\d+\.\d{3}", str(value)) else str(value)
    return text.replace(".", decimal)
