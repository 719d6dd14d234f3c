"""Cells as they come from a file, before a column's type is known."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

# Missing among numbers, dates or yes/no. Among labels they are labels: NA is North America.
MISSING_WORDS = frozenset({"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "\\n", "."})
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\u2060\ufeff]")
_BREAK = re.compile("\\s*[\t\n\r\xa0\u202f]\\s*")


def clean(text: str) -> str:
    """The cell as it looks: trimmed, on one line, and with one spelling for each accent."""
    text = text.strip()
    if text.isascii() and text.isprintable():
        return text
    return unicodedata.normalize("NFC", _BREAK.sub(" ", _INVISIBLE.sub("", text).strip()))


class Texts(NamedTuple):
    """A column of text as its distinct cells, so that each is examined once."""

    distinct: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, cells: pd.Series, na_values: list[str]) -> "Texts":
        codes, distinct = pd.factorize(cells)
        cleaned = list(map(clean, distinct.tolist()))
        if na_values:
            cleaned = ["" if text in na_values else text for text in cleaned]
        # A null has the code -1, and so picks this last, blank entry.
        return cls([*cleaned, ""], np.where(codes < 0, len(cleaned), codes).astype(np.int32))

    def blanks(self) -> np.ndarray:
        return np.array([not text for text in self.distinct])[self.codes]


class Block(NamedTuple):
    """Consecutive rows: their line numbers, and the wanted columns by their place in the file.

    A column is `Texts`, or a Series where the file's format or the fast parser gave it a type.
    """

    lines: np.ndarray
    columns: dict[int, Texts | pd.Series]
