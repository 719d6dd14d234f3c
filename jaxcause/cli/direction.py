"""`jaxcause direction`: which of two columns causes the other."""

import argparse
from functools import partial

from jaxcause.cli.common import (
    Commands,
    add_command,
    add_shared_arguments,
    allow_negative_lists,
    emit,
    given,
    names,
    numbers,
)
from jaxcause.cli.reading import add_file_arguments, load_table
from jaxcause.errors import InputError

_OPTIONS = (
    "shape",
    "noise",
    "individual",
    "cs",
    "rhos",
    "df",
    "betas_noise",
    "betas_individual",
    "common_cause",
    "cause",
    "prior_scale",
    "max_c",
    "standardize",
    "fix_mu_zero",
    "estimator",
    "select",
    "draws",
    "refine",
    "level",
    "seed",
    "missing",
)


def register(commands: Commands) -> None:
    parser = add_command(
        commands, "direction", "Find which column causes which, despite hidden confounders.", run
    )
    add_file_arguments(parser)
    allow_negative_lists(parser)
    add, switch = parser.add_argument, argparse.BooleanOptionalAction
    add("--columns", type=names, help="every pair of these (default: all numeric columns)")
    add("--x1", metavar="COLUMN", help="with --x2, one pair")
    add("--x2", metavar="COLUMN")
    add("--shape", choices=("auto", "linear", "curved"), help="of the relation (default auto)")
    add("--noise", choices=("flexible", "laplace", "gg"), help="the errors (default flexible)")
    add("--individual", type=names, metavar="LAWS", help="hidden effects: t (default), gauss, gg")
    add("--cs", type=numbers, help="their shares of a column's variance, such as 0,0.2,0.5")
    add("--rhos", type=numbers, help="their correlations, such as -0.5,0,0.5")
    add("--df", type=float, help="degrees of freedom of t (default 8)")
    add("--betas-noise", type=numbers, metavar="BETAS", help="shapes for --noise gg")
    add("--betas-individual", type=numbers, metavar="BETAS", help="shapes for --individual gg")
    add(
        "--common-cause", action=switch, help="let 'no arrow' include one hidden cause of any shape"
    )
    add("--cause", metavar="COLUMN", help="take this column to be the cause")
    add("--prior-scale", choices=("log_normal", "tr_normal"), help="prior of the errors' scales")
    add("--max-c", type=float, help="the priors' variance over a column's (default 1)")
    add("--standardize", action=switch, help="on by default")
    add("--fix-mu-zero", action=switch, help="no intercepts; on by default")
    add("--estimator", choices=("adaptive", "naive"), help="default adaptive")
    add("--select", choices=("average", "max"), help="default average")
    add("--draws", type=int, help="Monte Carlo draws a model")
    add("--refine", type=int, help="how many of the best models get all the draws")
    add("--models", action="store_true", help="print the table of models for one pair")
    add("--plot-kind", choices=("models", "coefficient", "fits"), help="of --plot, for one pair")
    add_shared_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from jaxcause.direction import infer_direction, infer_directions

    pair = list(given(args, "x1", "x2").values())
    if len(pair) == 1 or (pair and args.columns):
        raise InputError("Give both --x1 and --x2, or else --columns.")
    columns = pair or args.columns
    data, options = load_table(args, columns), given(args, *_OPTIONS)
    chosen = columns or list(data.columns)
    if len(chosen) == 2:
        found = infer_direction(data, *chosen, **options)
        plot = partial(found.plot, args.plot_kind)
        if args.models:
            emit(args, found.models(), None, plot)
        else:
            emit(args, found.to_frame(), found, plot)
        return
    if args.models or args.plot_kind or args.cause:
        raise InputError("--models, --plot-kind and --cause need one pair. Give --x1 and --x2.")
    table = infer_directions(data, columns, **options)

    def plot_pairs() -> object:
        from jaxcause.plots import direction as plots

        return plots.plot_pairs(table)

    shown = ["cause", "effect", "probability", "decided", "shape", "estimate", "ci_low", "ci_high"]
    emit(
        args,
        table[shown].reset_index(drop=True) if args.format == "table" else table,
        None,
        plot_pairs,
    )
