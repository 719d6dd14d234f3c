"""Numbers as people write them: 1,234.5 and 1.234,5, 12%, $5, (300)."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

# One byte more than the digits that a float holds exactly, so that a longer cell shows.
INTEGER_BYTES = "S16"
# Most numbers: whole, or with a point that may (1.234) or cannot be between thousands.
_USUAL = re.compile(r"(-?)(\d{1,99}|[1-9]\d{0,2}\.\d{3}|(\d{1,99}\.\d{1,99}))", re.ASCII)
_PLAIN = re.compile(r"([+-]?)(\d[\d.,' ]{0,400}?|[.,]\d+)([eE][+-]?\d{1,4})?", re.ASCII)
_CURRENCY = r"[A-Z]{0,2}[$¢£¤¥\u20a0-\u20c0฿]|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|CNY|kr\.?|zł|Kč|円|元"
_DECORATED = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<before>{_CURRENCY}|%)? ?(?P<open>\()?(?P<inner>[+-]?)"
    rf"(?P<digits>[\d.,][\d.,' ]{{0,40}}?)(?P<exponent>[eE][+-]?\d{{1,4}})?(?P<trailing>-?) ?"
    rf"(?P<after>{_CURRENCY}|%)?(?(open)\))",
    re.ASCII,
)
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_INFINITIES = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity")}


def _digits_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    # Groups of three, or India's twos before the last three.
    grouped = rf"[1-9]\d{{0,2}}([{grouping}' ])(?:(?:\d{{3}}\1)*|(?:\d{{2}}\1)+)\d{{3}}"
    return re.compile(rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+", re.ASCII)


_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}


class Number(NamedTuple):
    """A cell that is a number under at least one decimal mark."""

    sign: str
    digits: str
    exponent: str
    unit: str
    marks: str
    """The decimal marks under which it can be read: ".", "," or both."""

    @property
    def is_ambiguous(self) -> bool:
        """Like 1,234 or 1.234, whose value depends on the decimal mark."""
        return len(self.marks) == 2 and ("." in self.digits or "," in self.digits)

    @property
    def is_code(self) -> bool:
        """Like 007, or too long for an integer: it would lose digits as a number."""
        digits = self.digits
        if self.unit or self.exponent or not digits.isdigit():
            return False
        return (digits[0] == "0" and len(digits) > 1 and not self.sign) or int(digits) >= 2**63

    @property
    def is_huge(self) -> bool:
        """Written as a quantity, but beyond 64-bit integers."""
        return (
            len(self.digits) > 18 and not self.is_code and abs(self.value(self.marks[0])) >= 2**63
        )

    def mark_or(self, usual: str) -> str:
        """The decimal mark that the cell proves, or else the usual one."""
        return usual if usual in self.marks else self.marks

    def value(self, mark: str) -> int | float:
        text = self.digits
        if not text.isdigit():
            grouping = "," if mark == "." else "."
            text = text.replace(grouping, "").replace(" ", "").replace("'", "").replace(",", ".")
        if self.unit == "%":
            # Moving the exponent gives exactly the float of 0.073; dividing 7.3 by 100 does not.
            return float(f"{self.sign}{text}e{int(self.exponent[1:] or 0) - 2}")
        if text.isdigit() and not self.exponent and int(text) < 2**63:
            return int(self.sign + text)
        return float(self.sign + text + self.exponent)


def parse_number(text: str) -> Number | None:
    if not text.isascii():
        text = "".join(map(_narrow, text)).translate(_TYPOGRAPHY)
    if usual := _USUAL.fullmatch(text):
        sign, digits, decimals = usual.groups()
        return Number(sign, digits, "", "", "." if decimals else ".,")
    unit = ""
    if plain := _PLAIN.fullmatch(text):
        sign, digits, exponent = plain.groups("")
    elif text.lower() in _INFINITIES:
        return Number(text[0] if text[0] in "+-" else "", "inf", "", "", ".,")
    else:
        is_bracketed = text.startswith("(") and text.endswith(")")
        match = _DECORATED.fullmatch(text[1:-1] if is_bracketed else text)
        if match is None or (match["before"] and match["after"]):
            return None
        signs = match["sign"] + match["inner"] + match["trailing"]
        signs += "-" * (is_bracketed + bool(match["open"]))
        if len(signs) > 1:
            return None
        sign, digits, exponent = signs, match["digits"], match["exponent"] or ""
        unit = match["before"] or match["after"] or ""
    marks = "".join(mark for mark, pattern in _DIGITS.items() if pattern.fullmatch(digits))
    if exponent and len(marks) == 2:  # Nobody groups the digits of 1.234e5.
        marks = "." if "." in digits else "," if "," in digits else marks
    return Number(sign, digits, exponent, unit, marks) if marks else None


def plain_integers(cells: np.ndarray) -> np.ndarray | None:
    """Cells such as -12 at once, with NaN for blanks. None if there is any other kind."""
    length = int(np.strings.str_len(cells).max(initial=2))
    if length == cells.itemsize:
        return None
    places = np.ascontiguousarray(cells).view(np.uint8).reshape(-1, cells.itemsize)[:, :length].T
    places = np.ascontiguousarray(places)
    digits = places - np.uint8(ord("0"))
    is_digit = digits < 10
    is_negative = (places[0] == ord("-")) & is_digit[1]
    is_code = (digits[0] == 0) & is_digit[1]
    is_plain = (is_digit[0] | is_negative) & ~is_code & (is_digit | (places == 0))[1:].all(axis=0)
    others = cells[~is_plain]
    if not ((others == b"") | (others == b"NA")).all():
        return None
    values = np.zeros(len(cells), dtype=np.int64)
    for digit, counts in zip(digits, is_digit, strict=True):
        values = np.where(counts, values * 10 + digit, values)
    values = np.where(is_negative, -values, values)
    return np.where(is_plain, values, np.nan) if len(others) else values


def _narrow(character: str) -> str:
    """Full-width forms and special spaces as plain ones. Superscripts must not become digits."""
    is_variant = unicodedata.decomposition(character).startswith(("<wide>", "<noBreak>"))
    if character.isspace():
        return " "
    return unicodedata.normalize("NFKC", character) if is_variant else character
