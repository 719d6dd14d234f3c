"""The flags and the output that all commands share."""

import argparse
import csv
import io
import json
import math
import re
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

from jaxcause.errors import Notes
from jaxcause.writing import csv_text, flat_table

if TYPE_CHECKING:
    import pandas as pd

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def add_command(
    commands: Commands, name: str, purpose: str, run: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    # Abbreviated flags would stop working whenever a flag is added.
    parser = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    parser.set_defaults(run=run)
    return parser


def add_shared_arguments(
    parser: argparse.ArgumentParser,
    *,
    seed: bool = True,
    missing_choices: tuple[str, ...] = ("drop", "raise"),
) -> None:
    """`--level`, `--seed`, `--missing`, `--format` and `--plot`."""
    parser.add_argument("--level", type=float, help="coverage of the intervals (default 0.95)")
    if seed:
        parser.add_argument("--seed", type=int, help="seed of the random draws (default 0)")
    parser.add_argument(
        "--missing",
        choices=missing_choices,
        help="rows with a blank cell (default: drop, and warn)",
    )
    add_format_argument(parser)
    parser.add_argument("--plot", metavar="FILE", help="also save a plot (.png, .svg, .pdf)")


def allow_negative_lists(parser: argparse.ArgumentParser) -> None:
    """Before Python 3.14, argparse mistakes a value such as -0.5,0.5 for a flag."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def add_format_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--format", choices=("table", "csv", "json"), default="table")


def names(text: str) -> list[str]:
    """A comma-separated list. A name that holds a comma goes in double quotes."""
    cells = next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]


def numbers(text: str) -> list[float]:
    """A comma-separated list of numbers, in brackets or not."""
    return [float(cell) for cell in names(text.strip("[]() "))]


def given(args: argparse.Namespace, *flags: str) -> dict[str, Any]:
    """Those of the flags that were set, so that defaults live in the Python signature alone."""
    return {flag: getattr(args, flag) for flag in flags if getattr(args, flag) is not None}


def emit(
    args: argparse.Namespace,
    table: "pd.DataFrame",
    summary: object = None,
    plot: Callable[[], Any] | None = None,
) -> None:
    """Print `table` as `--format` asks (`summary` instead, for people), and save `--plot`."""
    if args.format == "csv":
        text = csv_text(table)
        if not _can_print(text) and isinstance(sys.stdout, io.TextIOWrapper):
            # A program will read this, and an escape would change the label.
            Notes().warn(
                f"The CSV is in UTF-8, since {sys.stdout.encoding} cannot hold its labels."
            )
            sys.stdout.reconfigure(encoding="utf-8")
        sys.stdout.write(text)
    elif args.format == "json":
        print(_json_text(table))
    else:
        from jaxcause.results import table_text

        print(table_text(table) if summary is None else summary)
    if plot is not None and args.plot:
        from jaxcause.plots.style import save

        save(plot(), args.plot)


def _json_text(table: "pd.DataFrame") -> str:
    """A list of records at full precision. JSON has no NaN or infinity, so those are null."""
    records = [
        {
            str(name): None if isinstance(cell, float) and not math.isfinite(cell) else cell
            for name, cell in record.items()
        }
        for record in flat_table(table).to_dict("records")
    ]
    is_unicode = (sys.stdout.encoding or "utf-8").lower().startswith("utf")
    return json.dumps(records, indent=2, ensure_ascii=not is_unicode, default=str)


def _can_print(text: str) -> bool:
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        return False
    return True
