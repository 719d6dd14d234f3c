"""`jaxcause bmlingam-coeff`: the coefficient's posterior, from a model file."""

import argparse
from pathlib import Path

from jaxcause.cli.bmlingam.flags import add_idle, add_switch, note, note_idle
from jaxcause.cli.bmlingam.model_file import LEVEL, read_model
from jaxcause.cli.common import Commands, add_command
from jaxcause.options import check_integer, check_seed
from jaxcause.writing import write_text

_BURN_IN = ("n_burn", "seed_burn")


def register(commands: Commands) -> None:
    parser = add_command(commands, "bmlingam-coeff", "BMLiNGAM's posterior of a coefficient.", run)
    parser.add_argument("model_file", metavar="MODELFILE", help="from bmlingam-causality")
    for name, default, purpose in [
        ("plot_figure", False, "opens no window here; the figure is saved"),
        ("save_figure", True, "save the figure beside MODELFILE (default)"),
        ("save_posterior", True, "save draws of the coefficient beside MODELFILE (default)"),
    ]:
        add_switch(parser, name, f"--{name}", f"--no_{name}", default, purpose)
    parser.add_argument("--figtype", choices=("png", "pdf"), default="png")
    parser.add_argument("--n_mcmc_samples", type=int, default=10_000, help="draws to save (10000)")
    parser.add_argument("--seed", type=int, default=0, help="seed of those draws (default 0)")
    add_idle(parser, _BURN_IN)


def run(args: argparse.Namespace) -> None:
    import numpy as np

    count = check_integer("--n_mcmc_samples", args.n_mcmc_samples, 1, 10**7)
    generator = np.random.default_rng(check_seed(args.seed))
    note_idle(args, _BURN_IN, "the posterior comes from importance sampling, with no chain")
    path = Path(args.model_file)
    cause, effect, estimate, quantiles = read_model(path)
    print(f"Coefficient of {cause} -> {effect}, in the data's units")
    print(f"Posterior mean: {estimate['estimate']:.6g}")
    print(f"{LEVEL:.0%} interval: {estimate['ci_low']:.6g} to {estimate['ci_high']:.6g}")

    stem = path.name.removesuffix(".json")
    if args.plot_figure:
        note("--plot_figure opens no window: the figure is saved instead.")
    if args.plot_figure or args.save_figure:
        from jaxcause.plots.direction import plot_coefficient
        from jaxcause.plots.style import save

        target = path.with_name(f"{stem}.{args.figtype}")
        save(plot_coefficient(np.array(quantiles), estimate, cause, effect, LEVEL), target)
        print(f"Saved the figure as {target}")
    if args.save_posterior:
        positions = generator.uniform(-0.5, len(quantiles) - 0.5, count)
        draws = np.interp(positions, np.arange(len(quantiles)), quantiles)
        target = path.with_name(f"{stem}.post.csv")
        write_text(target, "".join(f"{draw:.9g}\n" for draw in draws))
        print(f"Saved the draws as {target}")
