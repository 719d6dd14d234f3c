"""The entry point: check the arguments, fit, and label the result."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcause.core import direction as core
from jaxcause.core.device import seed_key
from jaxcause.core.padding import bucket_size, pad_rows
from jaxcause.direction.diagnostics import report_trouble
from jaxcause.direction.models import model_table
from jaxcause.direction.pair import read_pair
from jaxcause.direction.result import Direction
from jaxcause.errors import InputError, Notes
from jaxcause.options import check_seed, input_errors, listing, plain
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
    if cause is not None and cause not in (x1, x2):
        raise InputError(f"cause must be one of {listing((x1, x2))}, not {plain(cause)!r}.")
    with input_errors():
        settings = core.Settings(
            noise=noise,
            individual=individual,
            cs=cs,
            rhos=rhos,
            df=df,
            betas_noise=betas_noise,
            betas_individual=betas_individual,
            common_cause=common_cause,
            cause=None if cause is None else "x1" if cause == x1 else "x2",
            prior_scale=prior_scale,
            max_c=max_c,
            standardize=standardize,
            fix_mu_zero=fix_mu_zero,
            estimator=estimator,
            select=select,
            draws=draws,
            refine=refine,
            level=level,
        )
    seed, notes = check_seed(seed), Notes()
    names, values = read_pair(as_frame(data), x1, x2, missing, notes)
    rows = len(values)
    size = bucket_size(rows, smallest=8 if estimator == "naive" else 64)
    columns, weights = pad_rows(values, size).T, pad_rows(np.ones(rows), size)
    with jax.enable_x64(True), input_errors():
        found = core.estimate_with_fit(
            seed_key(seed), columns[0], columns[1], settings, weights=weights, used_rows=rows
        )
        result, info, fit = jax.device_get(found)

    report_trouble(names, info, estimator, notes)
    arrow, answers = int(result.arrow), result.probabilities.tolist()
    return Direction(
        *names,
        cause=names[arrow],
        effect=names[1 - arrow],
        probability=answers[arrow],
        probability_reverse=answers[1 - arrow],
        probability_no_arrow=answers[core.NO_ARROW],
        decided=bool(result.is_decided),
        mc_error=float(info.mc_error),
        rows=rows,
        noise=noise,
        estimator=estimator,
        select=select,
        level=settings.level,
        notes=tuple(notes),
        _is_cause_given=cause is not None,
        _result=result,
        _draws=(fit.coefficients, fit.coefficient_weights),
        _models=partial(model_table, fit, *settings.grid(), names),
    )
