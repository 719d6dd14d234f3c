"""`jaxcause noisy-or`: the strength of each of several causes."""

import argparse

from jaxcause.cli.common import Commands, add_command, add_shared_arguments, emit, given, names
from jaxcause.cli.reading import add_file_arguments, load_table

_OPTIONS = ("trials", "weights", "method", "penalty", "fill_empty", "level", "missing")


def register(commands: Commands) -> None:
    purpose = "How strong each cause is, when any one can trigger the event."
    parser = add_command(commands, "noisy-or", purpose, run)
    add = parser.add_argument
    add("--outcome", required=True, metavar="COLUMN", help="0 and 1, rates, or event counts")
    add("--causes", type=names, required=True, metavar="COLUMNS", help="0 and 1, or labels")
    add("--trials", metavar="COLUMN", help="what the event counts are out of")
    add("--weights", metavar="COLUMN", help="how many times each row counts")
    add("--method", choices=("likelihood", "ols", "ridge", "constrained", "factorial"))
    add("--penalty", type=float, help="ridge's q (default: the least with no negative strength)")
    add(
        "--fill-empty",
        type=float,
        nargs="?",
        const=True,
        metavar="RATE",
        help="for least squares, give combinations without rows this rate (0.005)",
    )
    add(
        "--show",
        choices=("estimates", "shares", "cells"),
        default="estimates",
        help="the table to print (default: estimates)",
    )
    add_shared_arguments(parser, seed=False)
    add_file_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from jaxcause.noisy_or import fit_noisy_or

    data = load_table(args, [args.outcome, *args.causes, args.trials, args.weights])
    fit = fit_noisy_or(data, args.outcome, args.causes, **given(args, *_OPTIONS))
    table = {"estimates": fit.to_frame, "shares": fit.shares, "cells": fit.cells}[args.show]()
    emit(args, table, fit if args.show == "estimates" else None, fit.plot)
