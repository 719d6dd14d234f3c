"""The core's checks of scalar arguments as a facade makes them: they raise `InputError`."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from jaxcause.core import checks
from jaxcause.core.checks import listing, plain, suggestion
from jaxcause.errors import InputError

__all__ = ["listing", "plain", "suggestion"]


@contextmanager
def input_errors() -> Iterator[None]:
    """Make a setting that the core refuses the user's `InputError`. Also a decorator."""
    try:
        yield
    except checks.SettingError as error:
        raise InputError(str(error)) from None


class Checked:
    """The first base of a class that is one of the core's, but raises `InputError` when made."""

    def __init_subclass__(cls) -> None:
        cls.__doc__ = cls.__doc__ or cls.__bases__[-1].__doc__

    def __post_init__(self) -> None:
        with input_errors():
            super().__post_init__()  # type: ignore[misc]


check_choice = input_errors()(checks.check_choice)
check_flag = input_errors()(checks.check_flag)
check_integer = input_errors()(checks.check_integer)
check_number = input_errors()(checks.check_number)


def check_level(level: Any) -> float:
    return check_number("level", level, 0, 1)


def check_seed(seed: Any) -> int:
    return check_integer("seed", seed, 0, 2**32 - 1)


def several(value: Any) -> list[Any]:
    """One value, or several, as a list."""
    is_one = isinstance(value, str | bytes) or getattr(value, "ndim", None) == 0
    return list(value) if isinstance(value, Iterable) and not is_one else [value]


def counted(count: int, noun: str) -> str:
    """`1 row`, `1,200 rows`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
