"""The entry point: check the arguments, fit, and label the result."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcause.core import direction as core
from jaxcause.core.device import seed_key
from jaxcause.core.padding import bucket_size, pad_rows
from jaxcause.direction.diagnostics import reason_for, report_trouble
from jaxcause.direction.fits import both_fits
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
    shape: str = "auto",
    noise: str | None = None,
    individual: str | Sequence[str] | None = None,
    cs: Sequence[float] | None = None,
    rhos: Sequence[float] | None = None,
    df: float | None = None,
    betas_noise: Sequence[float] | None = None,
    betas_individual: Sequence[float] | None = None,
    common_cause: bool | None = None,
    cause: Hashable | None = None,
    prior_scale: str | None = None,
    max_c: float | None = None,
    standardize: bool | None = None,
    fix_mu_zero: bool | None = None,
    estimator: str | None = None,
    select: str | None = None,
    draws: int | None = None,
    refine: int | None = None,
    level: float = 0.95,
    seed: int = 0,
    missing: str = "drop",
) -> Direction:
    """Weigh `x1 -> x2` against `x2 -> x1`, allowing for hidden common causes.

    The direction is read from the shapes of the relation and of its noise, so a straight line with
    normal noise leaves it undecided.

    Args:
        data: A table with the continuous columns `x1` and `x2`.
        shape: `"linear"` is the mixed LiNGAM, and `"curved"` a location-scale model. `"auto"`
            takes the first unless the data contradict it. All options from `noise` to `refine`
            are the linear model's, and naming one chooses it; `cause` also goes with `"curved"`.
        noise: The errors. `"flexible"` (the default) averages over many shapes, and adds the
            answer with no arrow; `"laplace"` and `"gg"` (generalised Gaussian) are BMLiNGAM's.
        individual: The law of the effects that stand for the hidden causes: `"t"` (the default),
            `"gauss"`, `"gg"`, or a list of these.
        cs: Their variances, as shares of a column's variance.
        rhos: Their correlations.
        df: The degrees of freedom of `individual="t"`; by default 8.
        betas_noise, betas_individual: Shapes for `"gg"`: 0.5 is Laplace and 1 is normal.
        common_cause: Whether "no arrow" includes one hidden cause with a library shape. By
            default it does, unless `individual`, `cs` or `rhos` give a grid of your own.
        cause: Take this column to be the cause, and leave the other arrow out.
        prior_scale: The prior of the errors' scales: `"log_normal"` (default) or `"tr_normal"`.
        max_c: The priors' variance, as a multiple of a column's variance; by default 1.
        standardize: True by default. Otherwise the answer depends on the units.
        fix_mu_zero: Whether the intercepts are zero (the default), or unknowns.
        estimator: `"adaptive"` importance sampling (the default), or BMLiNGAM's `"naive"` draws.
        select: `"average"` (the default) reports the arrow with more posterior; `"max"` that of
            the best model.
        draws: Monte Carlo draws a model: by default 64 or more, or 10,000 for `"naive"`.
        refine: How many of the best models get all the draws. The others get an eighth of them,
            from 8 to 64.
        level: The probability of the coefficient's interval.
        seed: The seed of the draws.
        missing: `"drop"` rows with a missing value, with a warning, or `"raise"`.
    """
    if cause is not None and cause not in (x1, x2):
        raise InputError(f"cause must be one of {listing((x1, x2))}, not {plain(cause)!r}.")
    linear = {
        **{"noise": noise, "individual": individual, "cs": cs, "rhos": rhos, "df": df},
        **{"betas_noise": betas_noise, "betas_individual": betas_individual},
        **{"common_cause": common_cause, "prior_scale": prior_scale, "max_c": max_c},
        **{"standardize": standardize, "fix_mu_zero": fix_mu_zero, "estimator": estimator},
        **{"select": select, "draws": draws, "refine": refine},
    }
    named: dict[str, Any] = {name: value for name, value in linear.items() if value is not None}
    with input_errors():
        settings = core.Settings(
            shape="linear" if named and shape == "auto" else shape,
            cause=None if cause is None else "x1" if cause == x1 else "x2",
            level=level,
            **named,
        )
    seed, notes = check_seed(seed), Notes()
    names, values = read_pair(as_frame(data), x1, x2, missing, notes)
    rows = len(values)
    size = bucket_size(rows, smallest=8 if settings.estimator == "naive" else 64)
    columns, weights = pad_rows(values, size).T, pad_rows(np.ones(rows), size)
    with jax.enable_x64(True), input_errors():
        found = core.estimate_with_fit(
            seed_key(seed), columns[0], columns[1], settings, weights=weights, used_rows=rows
        )
        result, info, fit = jax.device_get(found)

    report_trouble(names, info, settings.estimator, notes)
    reason = reason_for(names, info, settings.shapes_weighed, notes)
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
        shape="linear" if info.is_linear else "curved",
        reason=reason,
        noise=settings.noise,
        estimator=settings.estimator,
        select=settings.select,
        level=settings.level,
        notes=tuple(notes),
        _is_cause_given=cause is not None,
        _result=result,
        _draws=(fit.coefficients, fit.coefficient_weights),
        _models=partial(model_table, fit, settings, names),
        _fits=partial(both_fits, values, seed),
    )
