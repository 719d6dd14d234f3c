"""`jaxcause reproduce`: the papers' studies."""

import argparse
import sys
from pathlib import Path

from jaxcause.cli.common import Commands, add_command, add_format_argument, emit, given
from jaxcause.errors import InputError
from jaxcause.studies import STUDIES, reproduce
from jaxcause.writing import csv_text, write_text


def register(commands: Commands) -> None:
    parser = add_command(commands, "reproduce", "Run the papers' Monte Carlo studies.", run)
    parser.add_argument("study", nargs="?", choices=list(STUDIES), help="default: all of them")
    parser.add_argument("--replicates", type=int, help="default: a quick size")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--panel", help="panels of attribution-1, such as a or abcdef")
    parser.add_argument(
        "--output", default="results", metavar="FOLDER", help="for tables and plots (results)"
    )
    add_format_argument(parser)
    parser.add_argument("--plot", metavar="FILE", help="also save the study's plot here")


def run(args: argparse.Namespace) -> None:
    from jaxcause.plots.style import save

    if args.study is None and (args.format != "table" or args.plot):
        raise InputError("--format csv, --format json and --plot need one study. Name it.")
    if args.panel and args.study != "attribution-1":
        raise InputError("--panel belongs to the study attribution-1. Name that study.")
    folder = Path(args.output)
    folder.mkdir(parents=True, exist_ok=True)
    for name in [args.study] if args.study else STUDIES:
        study = reproduce(name, **given(args, "replicates", "seed", "panel"))
        write_text(folder / f"{name}.csv", csv_text(study.table))
        for part, table in study.more_tables.items():
            write_text(folder / f"{name}-{part}.csv", csv_text(table))
        save(study.plot(), folder / f"{name}.png")
        emit(args, study.table, f"{study}\n", study.plot)
    print(f"Tables and plots are in {folder}", file=sys.stderr)
