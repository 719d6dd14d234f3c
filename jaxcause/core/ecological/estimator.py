"""The whole estimator: the fit, its intervals, its bounds, and what is withheld."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxcause.core.bootstrap import percentile_interval
from jaxcause.core.checks import SettingError, check_choice, check_integer
from jaxcause.core.device import jit
from jaxcause.core.ecological import least_squares
from jaxcause.core.ecological.bootstrap import draw, fit_and_refit
from jaxcause.core.ecological.margins import (
    Columns,
    PerGroup,
    Rows,
    Table,
    cell_bounds,
    divide,
)
from jaxcause.core.estimates import normal_estimates
from jaxcause.core.inputs import as_floats, check_field, settings_class, static

METHODS = ("likelihood", *least_squares.METHODS)
WEIGHTS = ("size", "equal", "feasible")
MAX_BOOTSTRAP = 100_000
# How far a group's two totals may differ, as a part of them: enough for stored decimals.
_IMBALANCE = 1e-3


@settings_class
class Settings:
    """The options of `jaxcause.fit_ecological`. Only least squares takes `weights`."""

    method: str = static("likelihood")
    weights: str | None = static(None)
    bootstrap: int = static(200)
    level: float = 0.95

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        if self.weights is not None:
            check_choice("weights", self.weights, WEIGHTS)
            if self.method == "likelihood":
                raise SettingError("weights are for the least-squares methods, not 'likelihood'.")
        check_field(self, "bootstrap", 0, MAX_BOOTSTRAP, check=check_integer)
        if self.bootstrap:
            check_integer("bootstrap, unless it is 0,", self.bootstrap, 2, MAX_BOOTSTRAP)
        check_field(self, "level", 0, 1)


class Result(NamedTuple):
    """P(column | row), each cell's members, and the bounds that hold whatever the model.

    The p-value tests a cell against its column's overall share. `pattern` is for `group_tables`.
    """

    estimate: Table
    std_error: Table
    ci_low: Table
    ci_high: Table
    p_value: Table
    counts: Table
    lower: Table
    upper: Table
    pattern: Table


class Info(NamedTuple):
    """Why an estimate is withheld or doubtful.

    All are NaN unless the counts are valid (finite, not negative, and with totals that agree),
    there are enough groups, no row is redundant, and Deming's zeros leave the totals reachable.
    `groups` counts those with members and weight. The intervals leave out `failed_draws`.
    """

    is_converged: Bool[Array, ""]
    is_valid: Bool[Array, ""]
    has_enough_groups: Bool[Array, ""]
    is_redundant: Bool[Array, " row"]
    is_reachable: Bool[Array, ""]
    is_in_range: Bool[Array, ""]
    is_in_bounds: Bool[Array, ""]
    can_bootstrap: Bool[Array, ""]
    groups: Int[Array, ""]
    failed_draws: Int[Array, ""]


@jit
def estimate(
    key: PRNGKeyArray,
    rows: Rows,
    columns: Columns,
    settings: Settings = Settings(),  # noqa: B008
    *,
    weights: PerGroup | None = None,
) -> tuple[Result, Info]:
    """Estimate P(column | row) from each group's counts. A row with no members gets NaN.

    `weights` gives least squares a weight for each group, in place of `settings.weights`.
    """
    rows, columns, weights = as_floats(rows, columns, weights)
    _check_arrays(rows, columns, weights, settings)
    if weights is None:
        weights = jnp.ones_like(rows[:, 0])
        if settings.weights != "equal":
            weights = divide(weights, rows.sum(axis=1))
    is_valid = _are_valid(rows, columns, weights)
    if settings.bootstrap:
        rows, columns, weights = _in_order(rows, columns, weights)

    fit, refit = fit_and_refit(
        rows, columns, weights, settings.method, settings.weights == "feasible"
    )
    cells = fit.probabilities
    spread, kept = jnp.full((3, *cells.shape), jnp.nan, cells.dtype), jnp.zeros((), int)
    if settings.bootstrap:
        draws, is_kept = draw(key, refit, settings.bootstrap, len(rows) * cells.size)
        found, kept = percentile_interval(draws, is_kept, cells, settings.level), is_kept.sum()
        spread = jnp.where(kept >= 2, jnp.stack(found), jnp.nan)

    members, (lower, upper) = rows.sum(axis=0)[:, None], cell_bounds(rows, columns)
    categories, groups = jnp.sum(members > 0), jnp.sum(rows.any(axis=1) & (weights > 0))
    rounding = max(1e-9, 100 * float(jnp.finfo(cells.dtype).eps))
    info = Info(
        is_converged=fit.is_converged & is_valid,
        is_valid=is_valid,
        has_enough_groups=groups >= jnp.maximum(categories, 1),
        is_redundant=least_squares.redundant_rows(rows, weights),
        is_reachable=fit.is_reachable,
        is_in_range=(jnp.abs(cells - 0.5) <= 0.5 + rounding).all(),
        is_in_bounds=((cells >= lower - rounding) & (cells <= upper + rounding)).all(),
        can_bootstrap=groups >= 2 * categories,
        groups=groups,
        failed_draws=settings.bootstrap - kept,
    )
    is_known = is_valid & info.has_enough_groups & ~info.is_redundant.any() & fit.is_reachable
    excess = cells - columns.sum(axis=0, keepdims=True) / columns.sum()
    p_value = normal_estimates(jnp.where(jnp.abs(excess) > 1e-12, excess, 0), spread[0]).p_value
    five = (jnp.where(is_known & (members > 0), x, jnp.nan) for x in (cells, *spread, p_value))
    counts, pattern = (jnp.where(is_known, x, jnp.nan) for x in (members * cells, fit.pattern))
    lower, upper = (jnp.where(is_valid, end, jnp.nan) for end in (lower, upper))
    return Result._make([*five, counts, lower, upper, pattern]), info


def _check_arrays(
    rows: Rows, columns: Columns, weights: PerGroup | None, settings: Settings
) -> None:
    if rows.ndim != 2 or columns.ndim != 2 or len(rows) != len(columns) or not len(rows):
        raise ValueError(
            "rows and columns must be counts[group, category] for the same groups, and their"
            f" shapes are {rows.shape} and {columns.shape}."
        )
    if min(rows.shape[1], columns.shape[1]) < 2:
        raise ValueError("rows and columns need two categories or more each.")
    if weights is None:
        return
    if weights.shape != (len(rows),):
        raise ValueError(f"weights must have the shape {(len(rows),)}, not {weights.shape}.")
    if settings.method == "likelihood" or settings.weights is not None:
        raise SettingError("An array of weights needs a least-squares method, with weights=None.")


def _are_valid(rows: Rows, columns: Columns, weights: PerGroup) -> Bool[Array, ""]:
    values, sizes = jnp.column_stack([rows, columns, weights]), rows.sum(axis=1)
    is_balanced = jnp.abs(columns.sum(axis=1) - sizes) <= _IMBALANCE * sizes
    return (jnp.isfinite(values) & (values >= 0) & is_balanced[:, None]).all()


def _in_order(rows: Rows, columns: Columns, weights: PerGroup) -> tuple[Rows, Columns, PerGroup]:
    """Sorted by their counts, so that a group's draws do not depend on where it stood.

    The empty groups come last, where the loops over blocks skip them.
    """
    order = jnp.lexsort(-jnp.column_stack([weights, columns, rows]).T)
    return rows[order], columns[order], weights[order]
