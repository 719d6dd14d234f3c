"""The whole estimator: orient the columns, weigh the models, and say what follows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcause.core.device import jit
from jaxcause.core.direction.adaptive import fit_adaptive
from jaxcause.core.direction.coefficient import coefficient_estimates, condense
from jaxcause.core.direction.effort import planned_rows
from jaxcause.core.direction.evidence import DECIDED_ABOVE, Fit
from jaxcause.core.direction.grid import Grid
from jaxcause.core.direction.linearity import is_curved
from jaxcause.core.direction.naive import PAGE_DRAWS, fit_naive
from jaxcause.core.direction.orientation import orient
from jaxcause.core.direction.parameters import Prior
from jaxcause.core.direction.records import as_dtype
from jaxcause.core.direction.rows import FEWEST_ROWS, LEAST_NOISE, whiten
from jaxcause.core.direction.settings import Settings
from jaxcause.core.inputs import as_floats
from jaxcause.core.padding import bucket_size

LARGE_MC_ERROR = 0.5
_MANY_ROWS = 2000


class Result(NamedTuple):
    """The coefficient in the caller's units, supposing that `arrow` is right, and the answer.

    `probabilities` are those of `FORWARD` (x1 -> x2), `BACKWARD` and `NO_ARROW`, and `arrow` is
    one of the first two. Every number is NaN if the columns have no direction to weigh (one is
    constant, they lie on a line, or there are under three rows) or the likelihood overflows.
    """

    estimate: Float[Array, ""]
    std_error: Float[Array, ""]
    ci_low: Float[Array, ""]
    ci_high: Float[Array, ""]
    p_value: Float[Array, ""]
    probabilities: Float[Array, " 3"]
    is_decided: Bool[Array, ""]
    arrow: Int[Array, ""]


class Info(NamedTuple):
    """`mc_error` is that of a log evidence, averaged over the posterior; up to 0.5 is converged.

    `off_centre` is a column's distance from zero in standard deviations if the intercepts' prior
    does not allow for it, and otherwise 0.
    """

    is_converged: Bool[Array, ""]
    mc_error: Float[Array, ""]
    is_curved: Bool[Array, ""]
    is_finer_than_grid: Bool[Array, ""]
    off_centre: Float[Array, " 2"]


class _Program(NamedTuple):
    """The settings that shape the program. The grid is an argument, so its values do not."""

    is_naive: bool
    fix_mu_zero: bool
    draws: int | None
    refine: int | None
    planned_rows: tuple[int, ...]


def estimate(
    key: PRNGKeyArray,
    x1: Float[ArrayLike, " row"],
    x2: Float[ArrayLike, " row"],
    settings: Settings | None = None,
    *,
    weights: Float[ArrayLike, " row"] | None = None,
) -> tuple[Result, Info]:
    """Weigh x1 -> x2, x2 -> x1 and no arrow. A row counts `weights` times, so padding has 0.

    The naive estimator takes weights of 0 and 1 only, and more padding gives it other draws.
    """
    return estimate_with_fit(key, x1, x2, settings, weights=weights)[:2]


def estimate_with_fit(
    key: PRNGKeyArray,
    x1: Float[ArrayLike, " row"],
    x2: Float[ArrayLike, " row"],
    settings: Settings | None = None,
    *,
    weights: Float[ArrayLike, " row"] | None = None,
    used_rows: int | None = None,
) -> tuple[Result, Info, Fit]:
    """`estimate`, then the evidence of each model in `settings.grid()` and the coefficient's draws.

    A caller who knows how many rows have weight gets a smaller program by giving `used_rows`.
    """
    settings = settings or Settings()
    shapes = [jnp.shape(array) for array in (x1, x2, weights) if array is not None]
    if len(set(shapes)) > 1 or len(shapes[0]) != 1:
        raise ValueError(f"x1, x2 and weights must be vectors of one length, not {shapes}.")
    (length,) = shapes[0]
    settings.check_effort(length)
    rows = planned_rows(length, length if weights is None else used_rows)
    is_naive = settings.estimator == "naive"
    return _estimate(
        key,
        (x1, x2, weights),
        settings.grid()[0],
        Prior(settings.max_c, settings.prior_scale == "log_normal"),
        settings.standardize,
        settings.select == "max",
        settings.cause is not None,
        settings.level,
        program=_Program(is_naive, settings.fix_mu_zero, settings.draws, settings.refine, rows),
    )


@jit(static_argnames="program")
def _estimate(
    key: PRNGKeyArray,
    columns: tuple[Array, Array, Array | None],
    grid: Grid,
    prior: Prior,
    standardize: Bool[Array, ""],
    by_max: Bool[Array, ""],
    is_cause_given: Bool[Array, ""],
    level: Float[Array, ""],
    program: _Program,
) -> tuple[Result, Info, Fit]:
    x1, x2, weights = as_floats(*columns)
    weights = jnp.ones_like(x1) if weights is None else weights
    pair = jnp.where(weights[:, None] == 0, 0, jnp.column_stack([x1, x2]))
    grid, prior, level = as_dtype((grid, prior, level), pair.dtype)

    turn = orient(pair, weights)
    pair, weights = turn.rows(pair, weights)
    fit = _weigh(program, key, pair, weights, turn.grid(grid), prior, standardize, by_max)
    draws, mass = condense(fit.coefficients, fit.coefficient_weights)
    verdict = fit.verdict._replace(
        answers=fit.verdict.answers[turn.answers()], arrow=turn.order[fit.verdict.arrow]
    )
    fit = Fit(fit.evidence, verdict, draws * turn.signs.prod(), mass)

    _, moments = whiten(pair, weights, standardize)
    is_sound = (moments.size >= FEWEST_ROWS) & (weights >= 0).all() & jnp.isfinite(fit.mc_error)
    is_sound &= moments.mixing[1, 1] ** 2 >= LEAST_NOISE
    is_sound &= ((pair != pair[:1]) & (weights[:, None] > 0)).any(axis=0).all()
    if program.is_naive:
        is_sound &= ((weights == 0) | (weights == 1)).all()
    coefficient = coefficient_estimates(fit.coefficients, mass, level)
    coefficient, probabilities, mc_error = jax.tree.map(
        lambda number: jnp.where(is_sound, number, jnp.nan),
        (coefficient, verdict.answers, fit.mc_error),
    )
    is_decided = (probabilities[verdict.arrow] > DECIDED_ABOVE) & ~is_cause_given

    distance = jnp.abs(moments.centre)[turn.order]
    allowed = (
        0.5 + 3 / jnp.sqrt(moments.size) + 3 * jnp.sqrt(prior.max_c) * (not program.fix_mu_zero)
    )
    info = Info(
        is_converged=mc_error <= LARGE_MC_ERROR,
        mc_error=mc_error,
        is_curved=is_curved(pair, weights),
        is_finer_than_grid=moments.size > _MANY_ROWS,
        off_centre=jnp.where(distance > allowed, distance, 0),
    )
    return Result._make([*coefficient, probabilities, is_decided, verdict.arrow]), info, fit


def _weigh(
    program: _Program,
    key: PRNGKeyArray,
    pair: Float[Array, "row 2"],
    weights: Float[Array, " row"],
    grid: Grid,
    prior: Prior,
    standardize: Bool[Array, ""],
    by_max: Bool[Array, ""],
) -> Fit:
    is_naive, fix_mu_zero, draws, refine, rows = program
    options = {"standardize": standardize, "by_max": by_max, "fix_mu_zero": fix_mu_zero}
    if is_naive:
        # Its draws depend on the arrays' length, so all lengths of a bucket are made the same.
        extra = (0, bucket_size(len(weights), smallest=8) - len(weights))
        pair, weights = jnp.pad(pair, [extra, (0, 0)]), jnp.pad(weights, extra)
        return fit_naive(key, pair, weights, grid, prior, **options, draws=draws or PAGE_DRAWS)
    # The glance is known to rank the library's shapes, on standardised data. `refine` asks for a
    # number of models, so it gets them.
    drop_hopeless = standardize if grid.errors.exact is None and refine is None else None
    return fit_adaptive(
        key,
        pair,
        weights,
        grid,
        prior,
        **options,
        draws=draws,
        refine=refine,
        drop_hopeless=drop_hopeless,
        planned_rows=rows,
    )
