"""`jaxcause reproduce`: the papers' studies."""

import argparse
import os
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcause.cli.common import Commands, add_command, add_format_argument, emit, given, names
from jaxcause.errors import InputError
from jaxcause.studies import STUDIES, reproduce
from jaxcause.writing import csv_text, write_text

if TYPE_CHECKING:
    from jaxcause.studies.result import Study

# The flags that belong to one study.
_OWNERS = {"panel": "attribution-1", "causes": "attribution-2"}
_OWNERS |= dict.fromkeys(("errors", "rows", "confounders", "estimators"), "direction")
_ENGINE_FLAGS = ("precision", "batch_size", "memory", "progress", "threads")


def register(commands: Commands) -> None:
    parser = add_command(commands, "reproduce", "Run the papers' Monte Carlo studies.", run)
    parser.add_argument("study", nargs="?", choices=list(STUDIES), help="default: all of them")
    parser.add_argument("--replicates", type=int, help="default: a quick size")
    parser.add_argument("--seed", type=int)
    parser.add_argument(
        "--output", default="results", metavar="FOLDER", help="for tables and plots (results)"
    )
    add_format_argument(parser)
    parser.add_argument("--plot", metavar="FILE", help="also save the study's plot here")

    add = parser.add_argument_group("parts of a study").add_argument
    add("--panel", help="attribution-1: panels, such as a or abcdefg")
    add("--causes", type=whole_numbers, metavar="N,N", help="attribution-2: numbers of causes")
    add("--errors", type=names, metavar="NAMES", help="direction: distributions of the errors")
    add("--rows", type=whole_numbers, metavar="N,N", help="direction: sample sizes")
    add("--confounders", type=whole_numbers, metavar="N,N", help="direction: how many are hidden")
    add("--estimators", type=names, metavar="NAMES", help="direction: estimators to compare")

    engine = parser.add_argument_group("large runs")
    add = engine.add_argument
    add("--checkpoint", metavar="FOLDER", help="keep finished batches; a rerun resumes or extends")
    add("--precision", choices=("float64", "float32"), help="default: float64")
    add("--batch-size", type=int, metavar="N", help="replicates handed out and stored together")
    add("--memory", metavar="SIZE", help="budget for working arrays on each device, such as 2GB")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: only in a terminal")
    where = engine.add_mutually_exclusive_group().add_argument
    where("--threads", type=int, metavar="N", help="batches at once (default: one for each core)")
    where("--workers", type=int, metavar="N", help="start N Dask workers on this machine")
    where("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")


def whole_numbers(text: str) -> list[int]:
    return [int(cell) for cell in names(text)]


def run(args: argparse.Namespace) -> None:
    from jaxcause.simulation.stored import local_folder

    if args.study is None and (args.format != "table" or args.plot):
        raise InputError("--format csv, --format json and --plot need one study. Name it.")
    for flag in given(args, *_OWNERS):
        if args.study != _OWNERS[flag]:
            raise InputError(f"--{flag} belongs to the study {_OWNERS[flag]}. Name that study.")
    folder = local_folder(args.output)
    folder.mkdir(parents=True, exist_ok=True)
    with _client(args) as client:
        for name in [args.study] if args.study else STUDIES:
            options = given(args, "replicates", "seed", *_OWNERS, *_ENGINE_FLAGS)
            if client is not None:
                options["client"] = client
            if args.checkpoint is not None:
                options["checkpoint"] = Path(args.checkpoint) / name
            study = reproduce(name, **options)
            _save(study, folder, name)
            emit(args, study.table, f"{study}\n", study.plot)
    print(f"Tables and plots are in {folder}", file=sys.stderr)


def _client(args: argparse.Namespace) -> AbstractContextManager[Any]:
    from jaxcause.simulation.cluster import connect, local_workers

    if args.scheduler is not None or args.workers is not None:
        # This process only traces, and must leave a GPU's memory to the workers.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if args.scheduler is not None:
        return connect(args.scheduler)
    return nullcontext() if args.workers is None else local_workers(args.workers)


def _save(study: "Study", folder: Path, name: str) -> None:
    from jaxcause.plots.style import save

    write_text(folder / f"{name}.csv", csv_text(study.table))
    for part, table in study.more_tables.items():
        write_text(folder / f"{name}-{part}.csv", csv_text(table))
    save(study.plot(), folder / f"{name}.png")
