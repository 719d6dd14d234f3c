"""Checks of scalar arguments, and the wording that their messages share."""

import difflib
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any


class SettingError(ValueError):
    """A setting that the core does not know, or cannot use."""


def plain(value: Any) -> Any:
    """A NumPy scalar as the Python value that prints as the user wrote it."""
    return value.item() if hasattr(value, "item") and getattr(value, "ndim", 1) == 0 else value


def listing(values: Iterable[Any], most: int = 8) -> str:
    """`'a', 'b' and 3 more`, for messages."""
    shown = [repr(plain(value)) for value in values]
    extra = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + extra


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """` Did you mean 'wage'?` when one of `known` is close to `name`, else nothing."""
    by_text = {str(each).strip().casefold(): each for each in known}
    close = difflib.get_close_matches(str(name).strip().casefold(), by_text, n=1)
    return f" Did you mean {plain(by_text[close[0]])!r}?" if close else ""


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise SettingError(
            f"{name} must be one of {listing(choices, len(choices))}, not {value!r}."
            + suggestion(value, choices)
        )
    return value


def check_integer(name: str, value: Any, low: int = 0, high: int | None = None) -> int:
    """A whole number from `low` to `high`, both included."""
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or value < low or (high is not None and value > high):
        span = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
        raise SettingError(f"{name} must be a whole number {span}, not {plain(value)!r}.")
    return int(value)


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, closed: bool = False
) -> float:
    """A finite number strictly between `low` and `high`, or touching them if `closed`."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if low <= number <= high if closed else low < number < high:
            return number
    words = ("at least", "at most") if closed else ("above", "below")
    ends = [
        f" {w} {end:g}" for w, end in zip(words, (low, high), strict=True) if abs(end) < math.inf
    ]
    raise SettingError(f"{name} must be a finite number{' and'.join(ends)}, not {plain(value)!r}.")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(plain(value), bool):
        raise SettingError(f"{name} must be True or False, not {plain(value)!r}.")
    return bool(value)
