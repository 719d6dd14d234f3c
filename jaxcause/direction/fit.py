"""The entry point: check the arguments, fit, and label the result."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcause.core import direction as core
from jaxcause.core.device import seed_key
from jaxcause.core.direction.adaptive import effort
from jaxcause.core.direction.evidence import DECIDED_ABOVE
from jaxcause.core.direction.naive import PAGE_DRAWS
from jaxcause.core.padding import bucket_size, pad_rows
from jaxcause.direction import settings
from jaxcause.direction.diagnostics import report_trouble
from jaxcause.direction.models import model_table
from jaxcause.direction.pair import Pair, read_pair, warn_if_off_centre
from jaxcause.direction.result import Direction
from jaxcause.errors import InputError, Notes
from jaxcause.options import (
    check_choice,
    check_flag,
    check_level,
    check_number,
    check_seed,
    listing,
    plain,
)
from jaxcause.tables.columns import as_frame


def infer_direction(
    data: Any,
    x1: Hashable,
    x2: Hashable,
    *,
    noise: str = "flexible",
    individual: str | Sequence[str] = "t",
    cs: Sequence[float] | None = None,
    rhos: Sequence[float] | None = None,
    df: float = 8.0,
    betas_noise: Sequence[float] | None = None,
    betas_individual: Sequence[float] | None = None,
    common_cause: bool | None = None,
    cause: Hashable | None = None,
    prior_scale: str = "log_normal",
    max_c: float = 1.0,
    standardize: bool = True,
    fix_mu_zero: bool = True,
    estimator: str = "adaptive",
    select: str = "average",
    draws: int | None = None,
    refine: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    missing: str = "drop",
) -> Direction:
    """Weigh `x1 -> x2` against `x2 -> x1`, allowing for hidden common causes.

    The relation must be linear and the errors not normal. Normal data leave the answer undecided.

    Args:
        data: A table with the continuous columns `x1` and `x2`.
        noise: The errors. `"flexible"` averages over a library of shapes, and adds the answer
            with no arrow; `"laplace"` and `"gg"` (generalised Gaussian) are BMLiNGAM's.
        individual: The law of the effects that stand for the hidden causes: `"t"`, `"gauss"`,
            `"gg"`, or a list of these.
        cs: Their variances, as shares of a column's variance.
        rhos: Their correlations.
        df: The degrees of freedom of `individual="t"`.
        betas_noise, betas_individual: Shapes for `"gg"`: 0.5 is Laplace and 1 is normal.
        common_cause: Whether "no arrow" includes one hidden cause with a library shape. By
            default it does, unless `individual`, `cs` or `rhos` give a grid of your own.
        cause: Take this column to be the cause, and leave the other arrow out.
        prior_scale: The prior of the errors' scales: `"log_normal"` or `"tr_normal"`.
        max_c: The priors' variance, as a multiple of a column's variance.
        standardize: Whether to standardise first. Otherwise the answer depends on the units.
        fix_mu_zero: Whether the intercepts are zero, or unknowns.
        estimator: `"adaptive"` importance sampling, or BMLiNGAM's `"naive"` draws from the prior.
        select: `"average"` reports the arrow with more posterior; `"max"` that of the best model.
        draws: Monte Carlo draws a model: by default 64 or more, or 10,000 for `"naive"`.
        refine: How many of the best models get all the draws. The others get an eighth of them,
            from 8 to 64.
        level: The probability of the coefficient's interval.
        seed: The seed of the draws.
        missing: `"drop"` rows with a missing value, with a warning, or `"raise"`.
    """
    check_choice("estimator", estimator, ("adaptive", "naive"))
    check_choice("select", select, ("average", "max"))
    check_choice("prior_scale", prior_scale, ("log_normal", "tr_normal"))
    candidates = settings.check_candidates(
        estimator, noise, individual, cs, rhos, df, betas_noise, betas_individual, common_cause
    )
    draws, refine = settings.check_effort(estimator, draws, refine)
    max_c = check_number("max_c", max_c, 1e-6, 1e6, closed=True)
    standardize = check_flag("standardize", standardize)
    fix_mu_zero = check_flag("fix_mu_zero", fix_mu_zero)
    level, seed = check_level(level), check_seed(seed)

    notes = Notes()
    pair = read_pair(as_frame(data), x1, x2, missing, notes)
    if not standardize:
        warn_if_off_centre(pair, fix_mu_zero, max_c, notes)
    turned_rhos = tuple(sorted(rho * pair.signs.prod() + 0.0 for rho in candidates.rhos))
    grid, entries = settings.cached_grid(
        candidates._replace(rhos=turned_rhos), _arrows(pair, cause)
    )
    size = bucket_size(len(pair.values), smallest=8 if estimator == "naive" else 64)
    rows = pad_rows(pair.values, size), pad_rows(np.ones(len(pair.values)), size)
    estimate = _estimator(estimator, grid, size, fix_mu_zero, draws, refine)
    prior = core.Prior(max_c, prior_scale == "log_normal")
    with jax.enable_x64(True):
        key = seed_key(seed)
        fit = estimate(key, *rows, grid, prior, standardize=standardize, by_max=select == "max")
        fit, is_curved = jax.device_get((fit, core.is_curved(*rows)))

    mc_error = float(fit.mc_error)
    report_trouble(pair, mc_error, is_curved, estimator, notes)
    arrow, answers = int(fit.verdict.arrow), fit.verdict.answers.tolist()
    return Direction(
        *pair.names,
        cause=pair.names[pair.order[arrow]],
        effect=pair.names[pair.order[1 - arrow]],
        probability=answers[arrow],
        probability_reverse=answers[1 - arrow],
        probability_no_arrow=answers[core.NO_ARROW],
        decided=answers[arrow] > DECIDED_ABOVE and cause is None,
        mc_error=mc_error,
        rows=len(pair.values),
        noise=noise,
        estimator=estimator,
        select=select,
        level=level,
        notes=tuple(notes),
        _is_cause_given=cause is not None,
        _draws=(fit.coefficients * pair.signs.prod(), fit.coefficient_weights),
        _models=partial(model_table, fit, grid, entries, pair),
    )


def _arrows(pair: Pair, cause: Hashable | None) -> tuple[int, ...]:
    if cause is None:
        return core.FORWARD, core.BACKWARD
    if cause not in pair.names:
        raise InputError(f"cause must be one of {listing(pair.names)}, not {plain(cause)!r}.")
    return (int(pair.order[pair.names.index(cause)]),)


def _estimator(
    name: str, grid: core.Grid, rows: int, fix_mu_zero: bool, draws: int | None, refine: int | None
) -> Callable[..., core.Fit]:
    """The core function with its sizes, unless they are past the limits."""
    if name == "naive":
        draws = draws or PAGE_DRAWS
        work = rows * draws * max(len(grid.prior), 200)
        if work > settings.MAX_NAIVE_DENSITIES:
            raise InputError(
                f"With this many rows and models, {draws:,} naive draws are past the limit."
                " Use estimator='adaptive', or fewer draws or models."
            )
        return partial(core.fit_naive, fix_mu_zero=fix_mu_zero, draws=draws)
    draws, refine = effort(grid, rows, fix_mu_zero, draws, refine)
    if draws * refine > settings.MAX_KEPT_DRAWS:
        raise InputError(
            f"{draws:,} draws for each of {refine:,} models is past the limit of"
            f" {settings.MAX_KEPT_DRAWS:,} in all. Lower draws or refine."
        )
    return partial(core.fit_adaptive, fix_mu_zero=fix_mu_zero, draws=draws, refine=refine)
