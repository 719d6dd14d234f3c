"""`jaxcause bmlingam-causality`: every pair of columns, by the best single model."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcause.cli.bmlingam.flags import add_idle, add_switch, note, note_idle, words
from jaxcause.cli.bmlingam.model_file import write_model
from jaxcause.cli.common import Commands, add_command, allow_negative_lists, given, numbers
from jaxcause.cli.reading import add_file_arguments, load_table
from jaxcause.errors import InputError
from jaxcause.options import counted, listing
from jaxcause.writing import csv_text, write_text

if TYPE_CHECKING:
    import pandas as pd

_ARROWS = ("x1->x2", "x2->x1")
_COLUMNS = ("Inferred Causality", "Posterior probability", "Posterior probability of reverse model")
# Only the best models are told apart by more draws than the survey's 64.
_REFINED_MODELS = 8


def register(commands: Commands) -> None:
    parser = add_command(
        commands, "bmlingam-causality", "BMLiNGAM's search for the direction of every pair.", run
    )
    add_file_arguments(parser)
    allow_negative_lists(parser)
    add = parser.add_argument
    add("--result_dir", default=".", metavar="FOLDER", help="default: the current one")
    on_off = ("--out_optmodelfile", "--no_out_optmodelfile")
    add_switch(parser, "write_models", *on_off, True, "write each pair's best model (default)")
    add("--optmodel_files", type=words, metavar="FILES", help="their names, one for each pair")
    add("--col_names", type=words, metavar="NAMES", help="names for all columns, or auto")
    add("--seed", type=int, help="default 0")
    add_switch(parser, "standardize", "--standardize_on", "--standardize_off", True, "the default")
    add_switch(parser, "fix_mu_zero", "--fix_mu_zero_on", "--fix_mu_zero_off", True, "the default")
    add("--max_c", type=float, help="default 1")
    add("--n_mc_samples", type=int, metavar="N", help="default 10000, or fewer above 200 rows")
    add(
        "--estimator",
        choices=("adaptive", "naive"),
        help="naive is the original's; default adaptive",
    )
    add("--dist_noise", dest="noise", choices=("gg", "laplace"), default="gg", help="default gg")
    add("--df_indvdl", dest="df", type=float, help="default 8")
    add("--prior_scale", choices=("log_normal", "tr_normal"), help="default log_normal")
    add("--prior_indvdls", dest="individual", type=words, help="t (default), gauss, gg")
    add("--cs", type=numbers, help="ratios of variances (default 0,.2,.4,.6,.8)")
    add("--L_cov_21s", dest="rhos", type=numbers, help="default 0, +-.3, +-.5, +-.7, +-.9")
    betas = "default .25,.5,.75,1"
    add("--betas_indvdl", "--betas_coeff", type=numbers, metavar="BETAS", help=betas)
    add("--betas_noise", type=numbers, metavar="BETAS", help=betas)
    add("--causalities", type=words, default=_ARROWS, help="'x1->x2' or 'x2->x1' to test only one")
    add_idle(parser, ["sampling_mode"])


def run(args: argparse.Namespace) -> None:
    import pandas as pd

    from jaxcause.direction import infer_direction
    from jaxcause.direction.all_pairs import checked_pairs

    note_idle(args, ["sampling_mode"], "the models are computed together, on all cores")
    arrows = {arrow.replace(" ", "") for arrow in args.causalities}
    if not arrows or not arrows <= set(_ARROWS):
        raise InputError(f"--causalities takes {listing(_ARROWS)} or both, not {listing(arrows)}.")
    data = _load(args)
    options = _options(args, len(data))
    pairs = list(checked_pairs(data, None, "drop"))
    folder = Path(args.result_dir)
    paths = _model_paths(args, pairs, folder)
    folder.mkdir(parents=True, exist_ok=True)

    rows = []
    for pair, path in zip(pairs, paths, strict=True):
        cause = pair[_ARROWS.index(*arrows)] if len(arrows) == 1 else None
        found = infer_direction(data, *pair, cause=cause, **options)
        models = found.models().sort_values("log_evidence", ascending=False, kind="stable")
        is_reverse = models["cause"] != found.cause
        best, reverse = models[~is_reverse].iloc[0], models["posterior"].where(is_reverse, 0).max()
        rows.append((found.arrow, best["posterior"], reverse))
        print(
            f"{found.arrow}: posterior {best['posterior']:.4g} for the best of"
            f" {counted(len(models), 'model')}, {reverse:.4g} for the best reverse model,"
            f" {found.probability:.3f} for the direction.",
            flush=True,
        )
        if path is not None:
            write_model(path, found, best, options)
            print(f"Saved the best model as {path}")
    table = pd.DataFrame(rows, columns=_COLUMNS).rename_axis(index="")
    write_text(folder / "causality.csv", csv_text(table))
    print(f"Saved the table as {folder / 'causality.csv'}")


def _load(args: argparse.Namespace) -> "pd.DataFrame":
    """With --col_names the file may lack a header, and one that it has is replaced."""
    headerless = argparse.Namespace(**{**vars(args), "header_line": 0})
    try:
        data = load_table(args)
    except InputError as error:
        if args.col_names is None or args.header_line is not None or args.file == "-":
            raise
        data = load_table(headerless)
        if any(dtype.kind not in "iuf" for dtype in data.dtypes):
            raise error from None
    if args.col_names is None:
        return data
    count = data.shape[1]
    names = [f"x{i}" for i in range(count)] if args.col_names == ["auto"] else args.col_names
    if len(names) != count or len(set(names)) != count:
        raise InputError(f"--col_names needs {counted(count, 'different name')}, or auto.")
    return data.set_axis(names, axis=1)


def _options(args: argparse.Namespace, rows: int) -> dict[str, Any]:
    options = given(args, "noise", "individual", "cs", "rhos", "df", "prior_scale", "max_c", "seed")
    for name, flag, is_used in [
        ("betas_noise", "betas_noise", args.noise == "gg"),
        ("betas_individual", "betas_indvdl", "gg" in (args.individual or ())),
    ]:
        if getattr(args, flag) is not None and is_used:
            options[name] = getattr(args, flag)
        elif getattr(args, flag) is not None:
            note(f"--{flag} has no effect: it belongs to gg, which was not chosen.")
    # Doubling in size keeps the number of compiled programs small.
    default_draws = max(10_000 >> ((rows - 1) // 200).bit_length(), 512)
    effort = {"draws": default_draws, "refine": _REFINED_MODELS}
    return {
        **options,
        **given(args, "standardize", "fix_mu_zero", "estimator"),
        **({} if args.estimator == "naive" else effort),
        **({} if args.n_mc_samples is None else {"draws": args.n_mc_samples}),
        "select": "max",
    }


def _model_paths(
    args: argparse.Namespace, pairs: list[tuple[str, str]], folder: Path
) -> list[Path | None]:
    if args.optmodel_files is not None:
        if len(args.optmodel_files) != len(pairs) or len(set(args.optmodel_files)) != len(pairs):
            raise InputError(
                f"--optmodel_files needs {counted(len(pairs), 'different name')}, one for each"
                " pair of columns."
            )
        return [Path(name) for name in args.optmodel_files]
    if not args.write_models:
        return [None] * len(pairs)
    paths: list[Path | None] = []
    taken: set[str] = set()
    for row, pair in enumerate(pairs):
        stem = "_".join(re.sub(r"\W", "_", name)[:28] for name in pair)
        stem += f"-{row}" if stem.casefold() in taken else ""
        taken.add(stem.casefold())
        paths.append(folder / f"{stem}.bmlm.json")
    return paths
