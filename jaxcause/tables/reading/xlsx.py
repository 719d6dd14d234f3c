"""What calamine loses of an xlsx file: errors such as #DIV/0!, the zeros of 007, long integers."""

import io
import re
import zipfile
from xml.etree import ElementTree

from jaxcause.errors import InputError

MAX_CELLS = 10**8
_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"([^>/]*)>(<f[^>]*/>|<f[^<]*</f>)?<v>([^<]*)</v>')
_RESULT = re.compile(rb"</f><v>([^<]+)</v>")
_FAR_COLUMN = re.compile(rb'<c r="([A-Z]{3})\d+"[^>/]*>')
_LONG = re.compile(rb"<v>-?\d{16,}</v>")


class Xlsx:
    def __init__(self, content: bytes, name: str) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        links = self._elements("xl/_rels/workbook.xml.rels", "Relationship")
        targets = {
            link["Id"]: link["Target"].removeprefix("/").removeprefix("xl/") for link in links
        }
        self._sheets = {
            sheet["name"]: self._archive.read(f"xl/{targets[link]}")
            for sheet in self._elements("xl/workbook.xml", "sheet")
            for key, link in sheet.items()
            if key.endswith("}id") and link
        }
        for title, sheet in self._sheets.items():
            # calamine sets aside memory for the whole rectangle, and ends the process if it cannot.
            width = max(map(_column, _FAR_COLUMN.findall(sheet)), default=0)
            last = re.match(rb'<c r="[A-Z]+(\d+)', sheet[sheet.rfind(b"<c r=") :][:30])
            if last and width * int(last[1]) > MAX_CELLS:
                raise InputError(
                    f"Sheet {title!r} of {name} spans over {MAX_CELLS:,} cells. Delete any stray"
                    " cell far from the table, or save the table as CSV."
                )

    def exact_cells(self, title: str) -> dict[tuple[int, int], str]:
        """The text of such cells, by row and column from 0."""
        formats = self._elements("xl/styles.xml", "numFmt")
        codes = {each["numFmtId"]: each["formatCode"] for each in formats}
        shown = [
            codes.get(xf.get("numFmtId", ""), "")
            for xf in self._elements("xl/styles.xml", "cellXfs/{*}xf")
        ]
        widths = {at: len(code) for at, code in enumerate(shown) if re.fullmatch("00+", code)}
        sheet, cells = self._sheets[title], {}
        # A program that cannot calculate saves 0 for each formula, and asks the spreadsheet to.
        settings = self._elements("xl/workbook.xml", "calcPr")
        is_stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in settings)
        is_stale = is_stale and set(_RESULT.findall(sheet)) == {b"0"}
        if is_stale or widths or b't="e"' in sheet or _LONG.search(sheet):
            for letters, row, traits, formula, value in _CELL.findall(sheet):
                at = int(row) - 1, _column(letters) - 1
                style = re.search(rb' s="(\d+)"', traits)
                width = widths.get(int(style[1]), 0) if style else 0
                is_whole = value.lstrip(b"-").isdigit() and not re.search(rb' t="[^n]', traits)
                if is_stale and formula:
                    cells[at] = "(a formula never calculated)"
                elif b't="e"' in traits or (is_whole and (width or len(value) > 15)):
                    cells[at] = value.decode().zfill(width * is_whole)
        return cells

    def _elements(self, member: str, path: str) -> list[dict[str, str]]:
        if member not in self._archive.namelist():
            return []
        tree = ElementTree.fromstring(self._archive.read(member))
        return [element.attrib for element in tree.iterfind(f".//{{*}}{path}")]


def _column(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1]))
