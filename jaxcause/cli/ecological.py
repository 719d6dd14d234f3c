"""`jaxcause ecological`: a table's cells from the totals of its groups."""

import argparse
from typing import Any

from jaxcause.cli.common import Commands, add_command, add_shared_arguments, emit, given, names
from jaxcause.cli.reading import add_file_arguments, column_names, load_table
from jaxcause.errors import InputError

_WEIGHTINGS = ("size", "equal", "feasible")
_OPTIONS = ("total", "method", "weights", "by", "group", "bootstrap", "level", "seed", "missing")


def register(commands: Commands) -> None:
    parser = add_command(commands, "ecological", "Who did what, from group totals alone.", run)
    add = parser.add_argument
    add("--rows", type=names, required=True, metavar="COLUMNS", help="counts of each row category")
    add("--columns", type=names, required=True, metavar="COLUMNS", help="and of each column's")
    add("--total", metavar="COLUMN", help="head counts, if rows and columns are shares")
    add("--method", choices=("likelihood", "constrained", "gls", "lagrange", "deming"))
    add("--weights", help="for least squares: size (default), equal, feasible, or a column")
    add("--by", metavar="COLUMN", help="districts, each fitted on its own")
    add("--group", metavar="COLUMN", help="the groups' names (default: their lines)")
    add("--merge", action="append", metavar="NAME=A,B", help="add up categories; may be repeated")
    add("--abstention", action="store_true", help="count what one side lacks as a category")
    add("--keep-totals", action="store_true", help="count a row that sums up others as a group")
    add("--bootstrap", type=int, metavar="N", help="draws for intervals (default 200; 0: none)")
    add(
        "--show",
        choices=("estimates", "probabilities", "counts", "bounds", "group-bounds", "group-counts"),
        default="estimates",
        help="the table to print (default: estimates)",
    )
    add("--plot-kind", choices=("heatmap", "tomography"), default="heatmap")
    add_shared_arguments(parser)
    add_file_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from jaxcause.ecological import fit_ecological

    if args.plot and args.by:
        raise InputError("--plot shows one district. Leave out --by or --plot.")
    if args.keep_totals and args.footer_lines is None:
        args.footer_lines = 0
    is_column = args.weights not in _WEIGHTINGS and args.weights in column_names(args, args.weights)
    used: list[Any] = [args.total, args.by, args.group, args.weights if is_column else None]
    options = given(args, *_OPTIONS)
    if args.show != "estimates" and not args.plot:
        options["bootstrap"] = 0  # No other table shows intervals.
    fit = fit_ecological(
        load_table(args, [*args.rows, *args.columns, *used]),
        args.rows,
        args.columns,
        merge=_merges(args.merge or []),
        abstention=args.abstention,
        keep_totals=args.keep_totals or args.footer_lines == 0,
        **options,
    )
    table = {
        "estimates": fit.to_frame,
        "probabilities": lambda: fit.probabilities,
        "counts": lambda: fit.counts,
        "bounds": fit.bounds,
        "group-bounds": lambda: fit.bounds(per_group=True),
        "group-counts": fit.group_counts,
    }[args.show]()
    emit(args, table, fit if args.show == "estimates" else None, lambda: fit.plot(args.plot_kind))


def _merges(texts: list[str]) -> dict[str, list[str]]:
    merges: dict[str, list[str]] = {}
    for text in texts:
        label, _, parts = text.partition("=")
        if not label.strip() or not names(parts):
            raise InputError(f"--merge must look like others=green,liberal, not {text!r}.")
        merges.setdefault(label.strip(), []).extend(names(parts))
    return merges
