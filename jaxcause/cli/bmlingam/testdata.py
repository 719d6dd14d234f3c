"""`jaxcause bmlingam-make-testdata`: a sample whose header gives away the direction."""

import argparse
import secrets

from jaxcause.cli.bmlingam.flags import add_idle, note_idle
from jaxcause.cli.common import Commands, add_command
from jaxcause.options import check_integer
from jaxcause.writing import csv_text, write_text

_DESIGN_FLAGS = (
    "b21_dist",
    "mu1_dist",
    "mu2_dist",
    "f1_coef",
    "f2_coef",
    "conf_dist",
    "e1_std",
    "e2_std",
    "e1_dist",
    "e2_dist",
)


def register(commands: Commands) -> None:
    parser = add_command(commands, "bmlingam-make-testdata", "BMLiNGAM's sample data.", run)
    parser.add_argument("--csv_file", default="sampledata.csv", help="default sampledata.csv")
    parser.add_argument("--n_samples", type=int, default=100, help="rows (default 100)")
    parser.add_argument("--random_seed", type=int, help="default: a new one, which is printed")
    add_idle(parser, _DESIGN_FLAGS)


def run(args: argparse.Namespace) -> None:
    import jax
    import pandas as pd

    from jaxcause.studies.direction import draw_pair

    rows = check_integer("--n_samples", args.n_samples, 1, 10**6)
    seed = secrets.randbits(32) if args.random_seed is None else args.random_seed
    check_integer("--random_seed", seed, 0, 2**32 - 1)
    note_idle(args, _DESIGN_FLAGS, "the sample always has Laplace errors and three confounders")
    with jax.enable_x64(True):
        pair, is_forward = jax.device_get(draw_pair(jax.random.key(seed), rows, 3, True))
    names = ["x1_src", "x2_dst"] if is_forward else ["x1_dst", "x2_src"]
    write_text(args.csv_file, csv_text(pd.DataFrame(pair, columns=names)))
    print(f"Saved {rows:,} rows from seed {seed} as {args.csv_file}")
