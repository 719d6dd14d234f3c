"""`jaxcause effects`."""

import argparse
import inspect
from typing import TYPE_CHECKING, Any

from jaxcause.cli.common import Commands, add_command, add_shared_arguments, emit, given, names
from jaxcause.cli.reading import add_file_arguments, column_names, load_chunks, load_table
from jaxcause.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_COLUMN_FLAGS = ("treatment", "weights", "counts", "trials", "offset", "exposure", "per")
_LIST_FLAGS = ("cluster", "absorb", "variance")
_MODEL_FLAGS = ("control", "family", "link", "cov", "penalty", "strength", "prior", "allocation")
_QUESTION_FLAGS = (
    *("by", "at", "subset", "arm", "treated", "relative", "interval", "scale", "cumulative"),
    *("order", "simultaneous", "population", "sequential", "lower_is_better"),
)
_QUESTIONS = (
    *("effect", "slope", "baseline", "heterogeneity", "heterogeneity-test", "rank", "coefficients"),
)


def register(commands: Commands) -> None:
    parser = add_command(commands, "effects", "What did the treatment do, and for whom?", run)
    add_file_arguments(parser)
    add = parser.add_argument_group("the model").add_argument
    add("--formula", required=True, help='such as "y ~ arm * (age + region)"')
    add("--treatment", required=True, metavar="COLUMN", help="the arm or dose")
    add("--control", metavar="ARM", help="default: the one named like a control, or else the first")
    add("--family", choices=("gaussian", "binomial", "poisson", "gamma"), help="default gaussian")
    add("--link", choices=("identity", "logit", "probit", "log"), help="default: the family's")
    covariances = "HC1", "classical", "HC0", "HC2", "HC3", "CR2", "CR3"
    add("--cov", choices=covariances, help="default HC1, or CR2 with one column of clusters")
    add("--cluster", metavar="COLUMNS", help="units whose rows may be correlated; one or two")
    add("--absorb", type=names, metavar="COLUMNS", help="fixed effects, with any number of levels")
    add("--per", metavar="COLUMN", help="the metric is the outcome's sum over this column's")
    add("--allocation", type=_shares, metavar="ARM=SHARE,...", help="test the arms' sizes")
    add("--weights", metavar="COLUMN", help="precision or survey weights")
    add("--counts", metavar="COLUMN", help="each row stands for this many")
    add("--trials", metavar="COLUMN", help="the outcome counts events in this many trials")
    add("--variance", type=names, metavar="COLUMNS", help="with --counts: the outcome is a mean")
    add("--offset", metavar="COLUMN", help="added to the linear predictor")
    add("--exposure", metavar="COLUMN", help="its logarithm is added to the linear predictor")
    add("--penalty", choices=("ridge", "lasso"), help="shrink all but the treatment's own terms")
    add("--strength", type=float, help="of the penalty (default: chosen by AIC)")
    add("--prior", type=float, metavar="SD", help="a normal prior on all terms but the intercept")
    add(
        "--draws", metavar="FILE", help="posterior draws, a column for each term, in place of a fit"
    )
    add("--chunk-rows", type=int, metavar="N", help="read N rows at a time, in constant memory")

    add = parser.add_argument_group("the question").add_argument
    add("--question", choices=_QUESTIONS, default="effect", help="default effect")
    add("--by", type=names, metavar="COLUMNS", help="a row for each segment")
    add("--over-time", metavar="COLUMN", help="the effect in each period")
    add("--order", type=names, metavar="PERIODS", help="with --over-time: earliest first")
    add("--arm", type=names, metavar="ARMS", help="only these arms, or doses")
    pairs: dict[str, Any] = {"action": "append", "type": _assignment, "metavar": "COLUMN=VALUES"}
    add("--at", **pairs, help="give every row these values; may be repeated")
    add("--subset", **pairs, help="only rows with one of these values; may be repeated")
    switch: dict[str, Any] = {"action": "store_const", "const": True}
    add("--treated", **switch, help="on the rows that received each arm")
    add("--relative", **switch, help="the lift: the effect over the control's mean")
    add("--ratio", dest="relative", action="store_const", const="ratio", help="one plus the lift")
    add("--interval", choices=("delta", "fieller", "log"), help="for a lift or a ratio")
    add("--scale", choices=("response", "link"), help="default response")
    add("--cumulative", **switch, help="with --over-time: running sums")
    add("--simultaneous", **switch, help="intervals that hold for all rows at once")
    add("--population", **switch, help="errors for the population that the rows come from")
    add("--sequential", type=float, metavar="ROWS", help="valid at every look; the rows planned")
    add("--lower-is-better", **switch, help="with --question rank")
    add_shared_arguments(parser, missing_choices=("drop", "raise", "per_outcome"))


def run(args: argparse.Namespace) -> None:
    from jaxcause.effects import EffectsModel, effects_from, fit_effects
    from jaxcause.effects.restricted import check_restricted
    from jaxcause.effects.wording import axis_label, summary_of

    check_restricted(args.formula)
    question, options = _question(args, EffectsModel)
    data = _load(args, options)
    settings = given(args, *_COLUMN_FLAGS, *_LIST_FLAGS, *_MODEL_FLAGS, "level", "missing")
    if args.draws is None:
        model = fit_effects(args.formula, data, **settings)
    else:
        for flag in settings.keys() - inspect.signature(effects_from).parameters.keys():
            raise InputError(f"--{flag} does not go with --draws, which takes the place of a fit.")
        draws = load_table(args, path=args.draws)
        model = effects_from(args.formula, data, draws=draws, **settings)
    table = getattr(model, question)(**options)
    label = axis_label(model, question, options)
    emit(args, table, summary_of(model, table, label), lambda: _plot(question, table, label))


def _question(args: argparse.Namespace, model: type) -> tuple[str, dict[str, Any]]:
    """The model's method and its arguments. A flag that it would ignore is refused."""
    question, options = args.question.replace("-", "_"), given(args, *_QUESTION_FLAGS)
    asked = f"--question {args.question}"
    if args.over_time is not None:
        if question != "effect":
            raise InputError(f"--over-time does not go with {asked}. Use --by.")
        question, asked, options["period"] = "over_time", "--over-time", args.over_time
    elif args.cumulative:
        raise InputError("--cumulative needs --over-time, which names the period's column.")
    accepted = inspect.signature(getattr(model, question)).parameters
    for flag in options.keys() - accepted.keys():
        raise InputError(f"--{flag.replace('_', '-')} does not go with {asked}.")
    if question.startswith("heterogeneity") and not args.by:
        raise InputError(f"{asked} needs --by, which names the segments.")
    if question == "heterogeneity_test" and args.plot:
        raise InputError(f"{asked} has no plot. Use --question heterogeneity.")
    for flag in options.keys() & {"at", "subset"}:
        if len(dict(options[flag])) < len(options[flag]):
            raise InputError(f"--{flag} names a column twice. List its values once: age=30,40.")
        options[flag] = dict(options[flag])
    return question, options | (given(args, "seed") if "seed" in accepted else {})


def _load(args: argparse.Namespace, options: dict[str, Any]) -> Any:
    from jaxcause.effects.formula import columns_of, read_formula

    header = column_names(args, args.treatment, *(args.by or ()), formula=args.formula)
    formula = read_formula(args.formula, header, {}, is_fitted=args.draws is not None)
    if args.cluster is not None:  # One column's name may hold a comma.
        args.cluster = [args.cluster] if args.cluster in header else names(args.cluster)
    columns = [
        *columns_of([*formula.outcomes, *formula.factors]),
        *(getattr(args, flag) for flag in (*_COLUMN_FLAGS, "over_time")),
        *(name for flag in _LIST_FLAGS for name in getattr(args, flag) or ()),
        *(args.by or ()),
        *options.get("subset", ()),
    ]
    columns = list(dict.fromkeys(columns))
    if args.chunk_rows is None:
        return load_table(args, columns)
    return load_chunks(args, columns, rows=args.chunk_rows)


def _plot(question: str, table: "pd.DataFrame", label: str) -> Any:
    from jaxcause.plots import effects as plots

    if question == "over_time":
        return plots.plot_over_time(table, label)
    if question == "rank":
        return plots.plot_ranks(table, label)
    return plots.plot_forest(table, label, has_null=question != "baseline")


def _shares(text: str) -> dict[str, float]:
    pairs = [cell.rpartition("=") for cell in names(text)]
    try:
        shares = {arm.strip(): float(share.rstrip("%")) for arm, _, share in pairs if arm}
    except ValueError:
        shares = {}
    if not 0 < len(shares) == len(pairs):
        raise argparse.ArgumentTypeError(f"expected each arm once, as in a=0.9,b=0.1, not {text!r}")
    return shares


def _assignment(text: str) -> tuple[str, str | list[str]]:
    name, _, values = text.partition("=")
    found = names(values)
    if not found:
        raise argparse.ArgumentTypeError(f"expected COLUMN=VALUE, as in age=40, not {text!r}")
    return name.strip(), found[0] if len(found) == 1 else found
