"""One file: survey the wanted columns, then read each of them by one rule."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import pandas as pd

from jaxcause.errors import InputError, JaxcauseWarning, Notes
from jaxcause.options import listing, suggestion
from jaxcause.tables.reading.cells import Block, Texts, clean
from jaxcause.tables.reading.delimited import Delimited
from jaxcause.tables.reading.evidence import Evidence
from jaxcause.tables.reading.numbers import parse_number
from jaxcause.tables.reading.parquet import Parquet
from jaxcause.tables.reading.rules import AS_STORED, LABELS, Context, Rule, choose_rule
from jaxcause.tables.reading.settings import Settings, as_texts, option
from jaxcause.tables.reading.sources import Source
from jaxcause.tables.reading.workbook import sheet_as_text


class _NotesOnce(Notes):
    """A file is gone through several times, but each warning is given once."""

    def warn(self, message: str, category: type[JaxcauseWarning] = JaxcauseWarning) -> None:
        if message not in self:
            super().warn(message, category)


class TableFile:
    """A file whose format and header are known."""

    def __init__(self, source: Any, settings: Settings) -> None:
        self._settings, self._notes = settings, _NotesOnce()
        opened = Source(source)
        if settings.sheet is not None and opened.kind != "xlsx":
            raise InputError(f"A sheet was named, but {opened.name} is not an xlsx workbook.")
        if opened.kind == "xlsx":
            opened = sheet_as_text(opened, settings, self._notes)
            settings = dataclasses.replace(settings, sep=",", encoding="utf-8")
        self._file: Delimited | Parquet = (
            Parquet(opened, settings)
            if opened.kind == "parquet"
            else Delimited(opened, settings, self._notes)
        )
        self._labels = set(self._find(settings.labels))

    @property
    def names(self) -> list[str]:
        return list(self._file.names.values())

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
        head = self._file.head()
        previews = {place: Evidence() for place in head.columns}
        for place, cells in head.columns.items():
            assert isinstance(cells, Texts)
            previews[place].add(cells, head.lines)
        plain = self._plain_numbers([place for place in names if place in previews], previews)
        return self._survey(names, previews, plain, kept)

    def _survey(
        self,
        names: dict[int, str],
        previews: dict[int, Evidence],
        plain: dict[int, Rule],
        kept: list[Block] | None,
    ) -> "Plan":
        evidence = {place: Evidence() for place in names}
        for place in plain:
            evidence[place].inherit(previews[place])
        rows = 0
        for block in self._file.blocks(list(names), plain):
            rows += len(block.lines)
            for place, cells in block.columns.items():
                if isinstance(cells, pd.Series):
                    evidence[place].add_typed(cells)
                elif place not in self._labels:
                    evidence[place].add(cells, block.lines)
            if kept is not None:
                kept.append(block)
        if rows == 0:
            raise InputError(f"{self._file.name} has column names but no rows of data.")

        context = self._context([*previews.values(), *evidence.values()], self._notes)
        rules = {
            place: self._rule(name, place, evidence[place], place in plain, context)
            for place, name in names.items()
        }
        confirmed = {
            place: rule
            for place, rule in plain.items()
            if rules[place].mark in ([".", ","] if rule.dtype == "int64" else [rule.mark])
        }
        if confirmed == plain:
            return Plan(names, rules, plain, rows)
        # A column that began as plain numbers went on otherwise, so its text is needed after all.
        if kept is not None:
            kept.clear()
        return self._survey(names, previews, confirmed, kept)

    def blocks(self, plan: "Plan") -> Iterator[Block]:
        return self._file.blocks(list(plan.names), plan.plain)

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
        if evidence.has_typed_blocks and not is_plain:
            return AS_STORED
        return choose_rule(name, evidence, context)

    def _context(self, others: list[Evidence], notes: Notes) -> Context:
        return Context(self._file.name, self._file.sep, self._settings, others, notes)

    def _plain_numbers(self, places: list[int], previews: dict[int, Evidence]) -> dict[int, Rule]:
        """The columns that start as plain numbers, which the fast parser may therefore try."""
        context = self._context(list(previews.values()), Notes())
        rules: dict[int, Rule] = {}
        # The fast parser would read a missing value such as -99 as a number.
        if any(parse_number(text) for text in self._settings.na_values):
            return rules
        for place in set(places) - self._labels:
            with warnings.catch_warnings(), suppress(InputError):
                warnings.simplefilter("ignore", JaxcauseWarning)
                rule = choose_rule("", previews[place], context)
                if rule.mark and previews[place].is_plain(rule.mark):
                    has_decimals = previews[place].has_decimals(rule.mark)
                    rules[place] = rule._replace(dtype="float64" if has_decimals else "int64")
        # The parser takes one decimal mark, which must not be the separator.
        marks = [rule.mark for rule in rules.values() if rule.dtype == "float64"]
        mark = next((mark for mark in marks if mark != self._file.sep), None)
        return {
            at: rule for at, rule in rules.items() if rule.dtype == "int64" or rule.mark == mark
        }

    def _find(self, wanted: list[str]) -> dict[int, str]:
        """Each wanted name by its place in the file. Letter case counts only if it must."""
        exact: dict[str, list[int]] = {}
        folded: dict[str, list[int]] = {}
        for place, name in self._file.names.items():
            exact.setdefault(name, []).append(place)
            folded.setdefault(name.casefold(), []).append(place)
        found: dict[int, str] = {}
        for name in wanted:
            places = exact.get(clean(name)) or folded.get(clean(name).casefold(), [])
            if not places:
                raise InputError(
                    f"There is no column {name!r} in {self._file.name}."
                    f"{suggestion(name, self.names) or self._layout_hint()}"
                    f" The columns are {listing((name[:60] for name in self.names), 20)}."
                )
            if len(places) > 1:
                raise InputError(
                    f"Several columns of {self._file.name} are called {name!r}. Rename all but one."
                )
            if found.setdefault(places[0], name) != name:
                raise InputError(f"{name!r} and {found[places[0]]!r} are the same column.")
        return found

    def _layout_hint(self) -> str:
        if isinstance(self._file, Parquet):
            return ""
        return (
            " If the layout was misjudged, give it, as in "
            f"{option('header_line', 3)} or {option('sep', ';')}."
        )


@dataclasses.dataclass(frozen=True)
class Plan:
    """How the wanted columns are read, each by its place in the file."""

    names: dict[int, str]
    rules: dict[int, Rule]
    plain: dict[int, Rule]
    rows: int
