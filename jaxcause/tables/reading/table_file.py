"""One file: survey the wanted columns, then read each of them by one rule."""

import dataclasses
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxcause.errors import InputError, JaxcauseWarning, Notes
from jaxcause.options import listing, suggestion
from jaxcause.tables.numbers import Number
from jaxcause.tables.reading.cells import Block, Texts, clean
from jaxcause.tables.reading.delimited import Delimited
from jaxcause.tables.reading.evidence import FEW_NUMBERS, KEPT_NUMBERS, Evidence
from jaxcause.tables.reading.layout import AVERAGE
from jaxcause.tables.reading.names import same_name
from jaxcause.tables.reading.parquet import Parquet
from jaxcause.tables.reading.rules import LABELS, Context, Rule, choose_rule, stored_rule
from jaxcause.tables.reading.settings import Settings, as_texts, option
from jaxcause.tables.reading.sources import WORKBOOKS, Source
from jaxcause.tables.reading.statistical import Statistical
from jaxcause.tables.reading.totals import Totals
from jaxcause.tables.reading.workbook import sheet_as_text

_SUBTOTAL = re.compile(r"\bsub-?totals?\b|\w totals?$|^totals? (for|of) ", re.IGNORECASE)


class _NotesOnce(Notes):
    """A file is gone through several times, but each warning is given once."""

    def warn(self, message: str, category: type[JaxcauseWarning] = JaxcauseWarning) -> None:
        if message not in self:
            super().warn(message, category)


class TableFile:
    """A file whose format and header are known.

    A name that matches only loosely is warned of; one in another letter case, if `notes_case`.
    """

    def __init__(self, source: Any, settings: Settings, *, notes_case: bool = False) -> None:
        self._settings, self._notes, self._notes_case = settings, _NotesOnce(), notes_case
        opened = Source(source)
        self._file: Delimited | Parquet | Statistical
        if opened.kind in WORKBOOKS:
            opened = sheet_as_text(opened, settings, self._notes)
            settings = dataclasses.replace(settings, sep=",", encoding="utf-8")
        elif settings.sheet is not None:
            raise InputError(
                f"A sheet was named, but {opened.name} is not an xlsx workbook, nor xls or ods."
            )
        if opened.kind == "text":
            self._file = Delimited(opened, settings, self._notes)
        elif opened.kind == "parquet":
            self._file = Parquet(opened, settings)
        else:
            self._file = Statistical(opened, settings, self._notes)
        self._head = self._file.head()
        self.labelled: list[str] = []
        """The columns read so far that have value labels."""
        self._labels = set(self._find(settings.labels))
        self._numbers = set(self._find(settings.numbers))

    @property
    def names(self) -> list[str]:
        return list(self._file.names.values())

    def names_as(self, wanted: Iterable[str]) -> list[str]:
        """The columns' names, spelled as in `wanted` where one of those matches one column."""
        names = dict(self._file.names)
        for name in sorted(wanted, key=set(self.names).__contains__):
            if len(places := self._places(name)) == 1:
                names[places[0]] = name
        return list(names.values())

    def read(self, columns: Iterable[str] | None = None) -> pd.DataFrame:
        """The whole table, indexed by line."""
        kept: list[Block] = []
        plan = self.survey(columns, kept)
        return pd.concat([self.convert(block, plan) for block in kept])

    def survey(self, columns: Iterable[str] | None, kept: list[Block] | None = None) -> "Plan":
        """Go through the file once and choose each column's rule."""
        names = self._file.names if columns is None else self._find(as_texts(columns))
        if not names:
            raise InputError(f"No columns of {self._file.name} were asked for. Name at least one.")
        plan = self._survey(Plan(names, totals=self._leading_averages()), kept)
        self._warn_of_subtotals(plan)
        if isinstance(self._file, Statistical):
            self.labelled += [names[place] for place in names if self._file.has_labels(place)]
        return plan

    def _survey(self, plan: "Plan", kept: list[Block] | None) -> "Plan":
        """Starts again whenever it finds rows of totals, or plain numbers that do not stay so."""
        names, head = plan.names, self._head.without(plan.totals)
        previews = {place: Evidence() for place in head.columns}
        for place, cells in head.columns.items():
            assert isinstance(cells, Texts)
            previews[place].add(cells, head.lines)
        places = [place for place in names if place in previews and place not in plan.irregular]
        plain = self._plain_numbers(places, previews)
        plan = dataclasses.replace(plan, plain=plain)
        evidence = {place: Evidence() for place in names}
        rows, totals = 0, Totals()
        if kept is not None:
            kept.clear()
        for block in self.blocks(plan):
            rows += len(block.lines)
            numbers = {}
            for place, cells in block.columns.items():
                if isinstance(cells, pd.Series):
                    if place in plain:
                        evidence[place].inherit(previews[place])
                    evidence[place].add_typed(cells)
                    if cells.dtype.kind in "iuf":
                        numbers[place] = _finite(cells.to_numpy(float, na_value=np.nan))
                elif place not in self._labels and (
                    found := evidence[place].add(cells, block.lines)
                ):
                    numbers[place] = self._roughly(
                        found, cells, [evidence[place], *previews.values()]
                    )
            totals.add(block.lines, numbers)
            if kept is not None:
                kept.append(block)
        if not plan.has_grand_total and self._settings.footer_lines != 0:
            subtotals = totals.subtotals()
            if lines := subtotals or totals.grand_totals(self._words_on):
                self._warn_left_out(lines, "totals")
                lines = plan.totals + lines
                plan = dataclasses.replace(plan, totals=lines, has_grand_total=not subtotals)
                return self._survey(plan, kept)
            for line in totals.near_totals():
                self._notes.warn(
                    f"{self._file.row_word.capitalize()} {line:,} of {self._file.name} is nearly"
                    " the sum of all other rows, but was read as data. If it is a total, remove it."
                )
        if rows == 0:
            raise InputError(f"{self._file.name} has column names but no rows of data.")

        context = self._context([*previews.values(), *evidence.values()], self._notes)
        rules = {
            place: self._rule(name, place, evidence[place], place in plain, context)
            for place, name in names.items()
        }
        irregular = [
            place
            for place, rule in plain.items()
            if rules[place].mark not in ([".", ","] if rule.dtype == "int64" else [rule.mark])
        ]
        if irregular:
            return self._survey(
                dataclasses.replace(plan, irregular=plan.irregular + irregular), kept
            )
        return dataclasses.replace(plan, rules=rules, rows=rows)

    def blocks(self, plan: "Plan") -> Iterator[Block]:
        for block in self._file.blocks(list(plan.names), plan.plain):
            block = block.without(plan.totals)
            if len(block.lines):
                yield block

    def convert(self, block: Block, plan: "Plan") -> pd.DataFrame:
        index = pd.Index(block.lines, name=self._file.row_word)
        columns = {
            place: rule.apply(block.columns[place]).set_axis(index)
            for place, rule in plan.rules.items()
        }
        return pd.DataFrame(columns, copy=False).set_axis(list(plan.names.values()), axis=1)

    def _rule(
        self, name: str, place: int, evidence: Evidence, is_plain: bool, context: Context
    ) -> Rule:
        if place in self._labels:
            return LABELS
        if evidence.dtypes and not is_plain:
            return stored_rule(evidence)
        return choose_rule(name, evidence, context, place in self._numbers)

    def _roughly(self, found: dict[int, Number], cells: Texts, hints: list[Evidence]) -> np.ndarray:
        """A column's numbers under the likeliest decimal mark, before its rule is chosen."""
        usual = self._settings.decimal or next((min(e.marks) for e in hints if e.marks), ".")
        values = np.zeros(len(cells.distinct))
        values[list(found)] = [number.value(number.mark_or(usual)) for number in found.values()]
        return _finite(values)[cells.codes]

    def _leading_averages(self) -> list[int]:
        """The first lines, if called Average or Mean where no other of many is."""
        lines = []
        if len(self._head.lines) > 10 and self._settings.footer_lines != 0:
            cells = next(iter(self._head.columns.values()))
            for line, code in zip(self._head.lines[:3], cells.codes, strict=False):
                if AVERAGE.fullmatch(cells.distinct[code]) and (cells.codes == code).sum() == 1:
                    lines.append(int(line))
        self._warn_left_out(lines, "statistics")
        return lines

    def _warn_left_out(self, lines: list[int], kind: str) -> None:
        if lines:
            what = "was left out as a row" if len(lines) == 1 else "were left out as rows"
            self._notes.warn(
                f"{self._file.row_word.capitalize()}{'s' * (len(lines) > 1)} {listing(lines)} of"
                f" {self._file.name} {what} of {kind}. To keep every row, pass"
                f" {option('footer_lines', 0)}."
            )

    def _words_on(self, lines: list[int]) -> dict[int, str]:
        """The labels on these lines that no other row has, in any column, wanted or not."""
        found: dict[int, list[str]] = {line: [] for line in lines}
        for block in self._file.blocks(list(self._file.names), {}):
            is_asked = np.isin(block.lines, lines)
            for cells in block.columns.values():
                for at in np.flatnonzero(is_asked):
                    texts = found[int(block.lines[at])]
                    if isinstance(cells, pd.Series):
                        texts.append(str(cells.iloc[at]))
                    elif cells.codes[at] not in cells.codes[~is_asked]:
                        texts.append(cells.distinct[cells.codes[at]])
        return {line: " ".join(texts) for line, texts in found.items()}

    def _warn_of_subtotals(self, plan: "Plan") -> None:
        """Rows that are called totals, but do not add up, are kept. The first rows show them."""
        head = self._head.without(plan.totals)
        for cells in head.columns.values() if self._settings.footer_lines is None else ():
            named = [at for at, text in enumerate(cells.distinct) if _SUBTOTAL.search(text)]
            is_named = np.isin(cells.codes, named)
            if 0 < is_named.sum() < len(is_named) / 3:
                at = is_named.argmax()
                self._notes.warn(
                    f"Line {head.lines[at]:,} of {self._file.name} has"
                    f" {cells.distinct[cells.codes[at]][:40]!r}, but is not the sum of other rows,"
                    " so it was read as data. If it is a total, remove it."
                )
                return

    def _context(self, others: list[Evidence], notes: Notes) -> Context:
        stores_types = not isinstance(self._file, Delimited)
        return Context(self._file.name, self._file.sep, self._settings, others, notes, stores_types)

    def _plain_numbers(self, places: list[int], previews: dict[int, Evidence]) -> dict[int, Rule]:
        """The columns that start as plain numbers, which the fast parser may therefore try."""
        context = self._context(list(previews.values()), Notes())
        rules: dict[int, Rule] = {}
        # The fast parser would read a missing value such as -99 as a number.
        if self._settings.na_numbers:
            return rules
        for place in set(places) - self._labels:
            with warnings.catch_warnings(), suppress(InputError):
                warnings.simplefilter("ignore", JaxcauseWarning)
                rule = choose_rule("", previews[place], context)
                if rule.mark and previews[place].is_plain(rule.mark):
                    has_decimals = previews[place].has_decimals(rule.mark)
                    # A few recurring decimals may be versions, and only the text tells 1.10 apart.
                    few = np.clip(previews[place].counts["number"] / 2, FEW_NUMBERS, KEPT_NUMBERS)
                    if not has_decimals or len(previews[place].numbers) > few:
                        rules[place] = rule._replace(dtype="float64" if has_decimals else "int64")
        # The parser takes one decimal mark, which must not be the separator.
        marks = [rule.mark for rule in rules.values() if rule.dtype == "float64"]
        mark = next((mark for mark in marks if mark != self._file.sep), None)
        return {
            at: rule for at, rule in rules.items() if rule.dtype == "int64" or rule.mark == mark
        }

    def _places(self, name: str) -> list[int]:
        """Under two header rows, either may hold the name."""
        headers = (self._file.names, *self._file.other_names)
        return next(filter(None, (same_name(name, names) for names in headers)), [])

    def _find(self, wanted: list[str]) -> dict[int, str]:
        """Each wanted name by its place in the file."""
        found: dict[int, str] = {}
        for name in wanted:
            places = self._places(name)
            if not places:
                raise InputError(
                    f"There is no column {name!r} in {self._file.name}."
                    f"{suggestion(name, self.names) or self._layout_hint()}"
                    f" The columns are {listing((name[:60] for name in self.names), 20)}."
                )
            if len(places) > 1:
                raise InputError(
                    f"Several columns of {self._file.name} are called {name!r}:"
                    f" {listing(self._file.names[place] for place in places)}. Give the exact name,"
                    " or rename all but one."
                )
            if found.setdefault(places[0], name) != name:
                raise InputError(f"{name!r} and {found[places[0]]!r} are the same column.")
        spell = str if self._notes_case else str.casefold
        loose = [
            f"{self._file.names[place]!r} for {name!r}"
            for place, name in found.items()
            if spell(clean(name)) != spell(self._file.names[place])
        ]
        if loose:
            self._notes.warn(f"Among the columns of {self._file.name}, took {', '.join(loose)}.")
        return found

    def _layout_hint(self) -> str:
        if not isinstance(self._file, Delimited):
            return ""
        return (
            " If the layout was misjudged, give it, as in "
            f"{option('header_line', 3)} or {option('sep', ';')}."
        )


@dataclasses.dataclass(frozen=True)
class Plan:
    """How the wanted columns are read, each by its place in the file."""

    names: dict[int, str]
    rules: dict[int, Rule] = dataclasses.field(default_factory=dict)
    plain: dict[int, Rule] = dataclasses.field(default_factory=dict)
    """The columns that the fast parser may try."""
    irregular: list[int] = dataclasses.field(default_factory=list)
    """Those that began as plain numbers and went on otherwise, so that their text is needed."""
    totals: list[int] = dataclasses.field(default_factory=list)
    """The lines to leave out."""
    has_grand_total: bool = False
    rows: int = 0


def _finite(values: np.ndarray) -> np.ndarray:
    """With zero for blanks, and for numbers too large to square."""
    is_usual = len(values) and values.min() > -1e140 and values.max() < 1e140
    return values if is_usual else np.where(np.abs(values) < 1e140, values, 0.0)
