"""The original's styles of flag."""

import argparse
import sys
from collections.abc import Iterable

from jaxcause.cli.common import given, names


def words(text: str) -> list[str]:
    """A comma-separated list, which may be written as a Python list of strings."""
    text = text.strip()
    if text.startswith("[") and text.endswith("]"):
        return [word.strip("'") for word in names(text[1:-1])]
    return names(text)


def add_switch(
    parser: argparse.ArgumentParser, name: str, on: str, off: str, default: bool, purpose: str
) -> None:
    parser.add_argument(on, dest=name, action="store_true", default=default, help=purpose)
    parser.add_argument(off, dest=name, action="store_false", default=default)


def add_idle(parser: argparse.ArgumentParser, flags: Iterable[str]) -> None:
    for flag in flags:
        parser.add_argument(f"--{flag}", metavar="VALUE", help="accepted, with no effect")


def note_idle(args: argparse.Namespace, flags: Iterable[str], reason: str) -> None:
    for flag in given(args, *flags):
        note(f"--{flag} has no effect: {reason}.")


def note(text: str) -> None:
    print(f"jaxcause: note: {text}", file=sys.stderr)
