"""`jaxcause ecological`: a table's cells from the totals of its groups."""

import argparse
import csv
from typing import Any

from jaxcause.cli.common import Commands, add_command, add_shared_arguments, emit, given, names
from jaxcause.cli.reading import add_file_arguments, column_names, load_table
from jaxcause.errors import InputError

_WEIGHTINGS = ("size", "equal", "feasible")
_OPTIONS = (
    *("total", "method", "weights", "by", "group", "rescale", "covariates", "interval"),
    *("bootstrap", "level", "seed", "missing"),
)
_TABLES = (
    *("estimates", "probabilities", "counts", "sensitivity"),
    *("bounds", "group-bounds", "group-counts"),
)


def register(commands: Commands) -> None:
    parser = add_command(commands, "ecological", "Who did what, from group totals alone.", run)
    add = parser.add_argument
    add("--rows", type=names, required=True, metavar="COLUMNS", help="counts of each row category")
    add("--columns", type=names, required=True, metavar="COLUMNS", help="and of each column's")
    add("--total", metavar="COLUMN", help="head counts, if rows and columns are shares")
    add("--method", choices=("likelihood", "constrained", "gls", "lagrange", "deming", "medani"))
    add("--weights", help="for least squares: size (default), equal, feasible, or a column")
    add("--weight-matrix", metavar="FILE", help="or all of H: lines of numbers, with no header")
    add("--by", metavar="COLUMN", help="districts, each fitted on its own")
    add("--group", metavar="COLUMN", help="the groups' names (default: their lines)")
    add("--merge", action="append", metavar="NAME=A,B", help="add up categories; may be repeated")
    add("--abstention", action="store_true", help="count what one side lacks as a category")
    add("--rescale", choices=("rows", "columns"), help="scale that side to the other's total")
    add("--covariates", type=names, metavar="COLUMNS", help="numbers or labels of the groups")
    add(
        "--impossible",
        type=names,
        action="append",
        metavar="ROW,COLUMN",
        help="a cell with no members; may be repeated",
    )
    add("--no-shrink", action="store_true", help="take the likelihood at face value")
    add("--interval", choices=("total", "sampling"), help="with aggregation bias (default) or not")
    add("--keep-totals", action="store_true", help="count a row that sums up others as a group")
    add("--bootstrap", type=int, metavar="N", help="draws for intervals (default 200; 0: none)")
    shown = parser.add_mutually_exclusive_group().add_argument
    shown("--show", choices=_TABLES, help="the table to print (default: estimates)")
    shown("--contrast", type=names, metavar="ROW,ROW", help="print the first row less the second")
    shown("--among", type=names, metavar="COLUMNS", help="print shares among these columns only")
    add("--plot-kind", choices=("heatmap", "sensitivity", "tomography"), default="heatmap")
    add_shared_arguments(parser)
    add_file_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from jaxcause.ecological import fit_ecological

    if args.plot and args.by:
        raise InputError("--plot shows one district. Leave out --by or --plot.")
    if args.contrast is not None and len(args.contrast) != 2:
        raise InputError("--contrast must name two rows, as in --contrast white,black.")
    if any(len(pair) != 2 for pair in args.impossible or []):
        raise InputError("--impossible must name a row and a column. Repeat it for more cells.")
    if args.weights and args.weight_matrix:
        raise InputError("--weights and --weight-matrix both give the weights. Choose one.")
    if args.keep_totals and args.footer_lines is None:
        args.footer_lines = 0
    is_column = args.weights not in _WEIGHTINGS and args.weights in column_names(args, args.weights)
    used: list[Any] = [args.total, args.by, args.group, args.weights if is_column else None]
    options = given(args, *_OPTIONS)
    if args.weight_matrix:
        options["weights"] = _read_matrix(args.weight_matrix)
    if args.show not in (None, "estimates") and not args.plot:
        options["bootstrap"] = 0  # No other table shows intervals.
    fit = fit_ecological(
        load_table(args, [*args.rows, *args.columns, *used, *(args.covariates or [])]),
        args.rows,
        args.columns,
        merge=_merges(args.merge or []),
        abstention=args.abstention,
        impossible=args.impossible,
        shrink=not args.no_shrink,
        keep_totals=args.keep_totals or args.footer_lines == 0,
        **options,
    )
    tables = {
        "estimates": fit.to_frame,
        "probabilities": lambda: fit.probabilities,
        "counts": lambda: fit.counts,
        "sensitivity": fit.sensitivity,
        "bounds": fit.bounds,
        "group-bounds": lambda: fit.bounds(per_group=True),
        "group-counts": fit.group_counts,
        "contrast": lambda: fit.contrast(*args.contrast),
        "among": lambda: fit.among(args.among),
    }
    shown = next(iter(given(args, "contrast", "among")), args.show or "estimates")
    emit(
        args,
        tables[shown](),
        fit if shown == "estimates" else None,
        lambda: fit.plot(args.plot_kind),
    )


def _read_matrix(path: str) -> Any:
    import numpy as np

    try:
        with open(path, encoding="utf-8-sig") as file:
            lines = [line.rstrip(",;\t \n") for line in file]
        separator = next((each for each in ";\t" if any(each in line for line in lines)), ",")
        return np.array(list(csv.reader(filter(None, lines), delimiter=separator)), float, ndmin=2)
    except OSError as error:
        raise InputError(f"--weight-matrix cannot read {path}: {error.strerror}.") from None
    except (ValueError, csv.Error) as error:
        raise InputError(
            f"--weight-matrix needs equal lines of numbers, and no header. In {path}: {error}"
        ) from None


def _merges(texts: list[str]) -> dict[str, list[str]]:
    merges: dict[str, list[str]] = {}
    for text in texts:
        label, _, parts = text.partition("=")
        if not label.strip() or not names(parts):
            raise InputError(f"--merge must look like others=green,liberal, not {text!r}.")
        merges.setdefault(label.strip(), []).extend(names(parts))
    return merges
