"""Rows of totals, known by their arithmetic whatever they are called and wherever they stand."""

import math
import re
from collections.abc import Callable

import numpy as np

# Up to this many rows are held, to look for subtotals.
HELD_ROWS = 100_000
# An unnamed row must add up by a coincidence of less than one in 2 ** this.
CONVINCING_BITS = 12
_NAME = re.compile(
    r"\b((sub)?total(s|e|es|t)?|totaa?l|sums?|summe|somme|suma|(ins)?gesamt|all|overall|razem"
    r"|\w+wide|итого|всего)\b|[合总總][計计]",
    re.IGNORECASE,
)


class Totals:
    """Takes a file's numbers block by block, and keeps their sums and the likeliest rows."""

    def __init__(self) -> None:
        self._sums: dict[int, np.ndarray] = {}
        """Each column's sum, sum of squares, and number of cells other than zero."""
        self._suspects: dict[int, dict[int, float]] = {}
        self._held: list[tuple[np.ndarray, dict[int, np.ndarray]]] = []
        self._rows = 0

    def add(self, lines: np.ndarray, columns: dict[int, np.ndarray]) -> None:
        """`columns` are by their place in the file, with zero for whatever is not a number."""
        self._rows += len(lines)
        self._held = [*self._held, (lines, columns)] if self._rows <= HELD_ROWS else []
        suspects = {*range(len(lines))[:3], *range(len(lines))[-3:]}
        for place, values in columns.items():
            tally = [values.sum(), values @ values, np.count_nonzero(values != 0)]
            self._sums[place] = self._sums.get(place, np.zeros(3)) + tally
            if len(suspects) < 50:
                suspects |= {int(values.argmax()), int(values.argmin())}
        for at in suspects:
            self._suspects[int(lines[at])] = {
                place: float(values[at]) for place, values in columns.items() if values[at]
            }

    def lines(self, texts_of: Callable[[list[int]], dict[int, str]]) -> list[int]:
        """The lines of totals. `texts_of` fetches whole rows, for those that are only large."""
        if subtotals := self._subtotals():
            return subtotals
        sure, likely = [], []
        for line, row in self._suspects.items():
            copies = sum(other == row for other in self._suspects.values())
            bits, large = [], 0
            for place, value in row.items():
                own = copies * np.array([value, value**2, 1])
                rest, squares, parts = (self._sums[place] - own).tolist()
                large += parts > 1 and 0 < rest / value < 1.1
                if parts > 2 and (surprise := _surprise(value, rest, parts)):
                    # Among many numbers of like size, one as large as the rest is odd in itself.
                    alike = rest**2 / squares if squares > 0 else 1
                    bits.append(surprise + (alike - 1) / 2)
            # Shares and identifiers do not add up, but columns that do not are a reason for doubt.
            if sum(bits) >= CONVINCING_BITS * (1 if len(bits) >= len(row) / 2 else 1.5):
                sure.append(line)
            elif large > len(row) / 2 or sum(bits) >= CONVINCING_BITS / 2:
                likely.append(line)
        if likely and not sure:
            texts = texts_of(likely)
            sure = [line for line in likely if _NAME.search(texts[line])]
        return sorted(sure)

    def _subtotals(self) -> list[int]:
        """Lines that each sum up a run of rows, if such runs make up the whole file."""
        if not self._held or self._rows < 6:
            return []
        lines = np.concatenate([lines for lines, _ in self._held])
        for place in set.intersection(*(set(columns) for _, columns in self._held)):
            values = np.concatenate([columns[place] for _, columns in self._held])
            if values.min() < 0 or values.max() < 2**4:
                continue
            largest = int(values.argmax())
            is_grand = np.zeros(len(values), bool)
            is_grand[largest] = _surprise(values[largest], values.sum() / 3, len(values)) > 0
            for step in (1, -1):
                if closing := _closing_rows(values[~is_grand][::step]):
                    return sorted(map(int, [*lines[~is_grand][::step][closing], *lines[is_grand]]))
        return []


def _closing_rows(values: np.ndarray) -> list[int]:
    """The positions at which a value is the sum of those since the last such."""
    closing: list[int] = []
    running, parts, bits, largest = 0.0, 0, 0.0, values.max()
    for at, value in enumerate(values):
        if surprise := _surprise(value, running, parts):
            closing.append(at)
            running, parts, bits = 0.0, 0, bits + surprise * (parts > 1)
        else:
            running, parts = running + value, parts + bool(value)
            if running > 1.001 * largest:
                return []
    is_convincing = len(closing) > 1 and bits >= max(CONVINCING_BITS, 3 * len(closing))
    return closing if is_convincing and closing[-1] == len(values) - 1 else []


def _surprise(value: float, total: float, parts: float) -> float:
    """In bits, how unlikely `value` is to equal a sum of rounded parts by chance; 0 if unequal."""
    error = abs(value - total)
    if not error < 1e-3 * abs(value):
        return 0.0
    step = 10.0 ** -len(f"{value:.6f}".rstrip("0").partition(".")[2])
    if error > step * math.sqrt(parts) + 1e-9 * abs(value):
        return 0.0
    return math.log2(1 + abs(value) / max(step, 2 * error))
