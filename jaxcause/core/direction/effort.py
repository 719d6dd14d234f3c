"""How much work the adaptive estimator does, which depends on the number of rows."""

from bisect import bisect_left
from typing import Any, NamedTuple

from jaxcause.core.direction.grid import Grid
from jaxcause.core.direction.rows import SUMMARY_ROWS

# One plan serves all numbers of rows up to and including each of these.
_PLAN_ENDS = (64, 128, 256, 512, 4096, 2**31 - 1)
_ROUNDS = 4


class Plan(NamedTuple):
    """Draws and most Newton steps for the best `refine` models, and for the survey before that."""

    refine: Any
    draws: Any
    rounds: Any
    has_survey: Any
    survey_draws: Any
    survey_rounds: Any
    is_summarised: Any


def planned_rows(length: int, used_rows: int | None) -> tuple[int, ...]:
    """The ends of the plans that arrays of this length may need, however they are padded."""
    last = bisect_left(_PLAN_ENDS, used_rows or length)
    return _PLAN_ENDS[last if used_rows else 0 : last + 1]


def effort(
    grid: Grid, rows: int, fix_mu_zero: bool, draws: int | None, refine: int | None
) -> tuple[int, int]:
    """`draws` and `refine`, with the defaults filled in."""
    is_flexible, models = grid.errors.exact is None, len(grid.prior)
    if draws is None:
        # Few rows leave the posterior far from normal, and free intercepts add two dimensions.
        draws = 64 * (1 if rows > 64 else 2 if is_flexible else 8) * (1 if fix_mu_zero else 2)
    if refine is None:
        # The more rows, the fewer models keep any posterior.
        refine = 48 if rows > 4096 else 256 if is_flexible or rows > SUMMARY_ROWS else models
    return draws, min(refine, models)


def plan(grid: Grid, rows: int, fix_mu_zero: bool, draws: int | None, refine: int | None) -> Plan:
    draws, refine = effort(grid, rows, fix_mu_zero, draws, refine)
    is_summarised = rows > SUMMARY_ROWS
    has_survey = refine < len(grid.prior) or is_summarised
    # The more rows, the further the mode lies from the normal one, in standard deviations. The
    # library has a shape near any data, for which a step or two is enough to rank the models.
    first_rounds = 3 * _ROUNDS if rows > 256 else _ROUNDS
    is_hasty = grid.errors.exact is None and rows <= 256
    return Plan(
        refine,
        draws,
        _ROUNDS if has_survey else first_rounds,
        has_survey,
        min(max(draws // 8, 8), 64),
        -(-rows // 128) if is_hasty else first_rounds,
        is_summarised,
    )
