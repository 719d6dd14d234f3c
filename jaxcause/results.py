"""What all results share: the five estimate columns, and the printed and HTML summary."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Estimate(NamedTuple):
    """One number with its uncertainty. The p-value tests it against zero."""

    estimate: float
    std_error: float
    ci_low: float
    ci_high: float
    p_value: float


ESTIMATE_COLUMNS = list(Estimate._fields)


def labelled(result: Any, index: Any = None, more: Sequence[str] = ()) -> pd.DataFrame:
    """The five fields that a result of the core starts with, and `more`; a row for each value."""
    fields = [*result[:5], *(getattr(result, name) for name in more)]
    columns = np.array([np.ravel(field) for field in fields], float)
    return pd.DataFrame(columns.T, index, _columns(*more).copy(), copy=False)


@cache
def _columns(*more: str) -> pd.Index:
    return pd.Index([*ESTIMATE_COLUMNS, *more])


def first_estimate(frame: pd.DataFrame) -> Estimate:
    """The first row of an estimate frame."""
    return Estimate(*(float(frame[column].iloc[0]) for column in ESTIMATE_COLUMNS))


def number(value: float) -> str:
    """Four significant digits, without an exponent for everyday sizes."""
    if 1e3 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value + 0.0:.4g}"


@dataclass(frozen=True)
class Summary:
    """A heading, sentences, a table, sentences below it, and notes. All text is plain."""

    title: str
    lines: Sequence[str] = ()
    table: pd.DataFrame | None = None
    footer: Sequence[str] = ()
    notes: Sequence[str] = ()

    def to_text(self) -> str:
        blocks = ["\n".join([self.title, *map(_wrapped, self.lines)])]
        if self.table is not None:
            blocks.append(table_text(self.table))
        blocks.append("\n".join(map(_wrapped, self.footer)))
        blocks.append("\n".join(_wrapped(f"Note: {note}", "  ") for note in self.notes))
        return "\n\n".join(block for block in blocks if block)

    __str__ = to_text

    def to_html(self) -> str:
        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>", *_paragraphs(self.lines)]
        if self.table is not None:
            parts.append(self.table.to_html(float_format=number, escape=True, border=0))
        parts += _paragraphs([*self.footer, *(f"Note: {note}" for note in self.notes)])
        # The classes keep a notebook from reading a label's dollar signs as mathematics.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


class Summarized:
    """Prints as its `Summary`. Subclasses are `@dataclass(frozen=True, repr=False, eq=False)`."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().to_text()

    def _repr_html_(self) -> str:
        return self._summary().to_html()


def table_text(table: pd.DataFrame) -> str:
    """A table for the terminal; row numbers that mean nothing are left out."""
    return table.to_string(float_format=number, index=has_labels(table))


def has_labels(table: pd.DataFrame) -> bool:
    return not (isinstance(table.index, pd.RangeIndex) and table.index.name is None)


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 100, subsequent_indent=indent, break_on_hyphens=False)


def _paragraphs(lines: Sequence[str]) -> list[str]:
    return [f"<p>{html.escape(line)}</p>" for line in lines]
