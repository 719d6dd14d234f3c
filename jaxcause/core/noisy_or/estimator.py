"""The whole noisy-OR estimator: cells, identification, the fit, its intervals and its checks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, Shaped

from jaxcause.core.checks import SettingError, check_choice, plain
from jaxcause.core.device import jit
from jaxcause.core.estimates import Estimates
from jaxcause.core.inputs import as_floats, check_field, settings_class, static
from jaxcause.core.noisy_or import least_squares
from jaxcause.core.noisy_or.cells import Listed, Mask, Presence
from jaxcause.core.noisy_or.diagnostics import FALSE_ALARM, LackOfFit, lack_of_fit
from jaxcause.core.noisy_or.grouping import Cells, Levels, fill_table, group_rows
from jaxcause.core.noisy_or.identification import Terms, identify, rebased, weakest
from jaxcause.core.noisy_or.inference import least_squares_inference, likelihood_inference
from jaxcause.core.noisy_or.intervals import is_refitting_cheap
from jaxcause.core.noisy_or.least_squares import Regression, fit_least_squares
from jaxcause.core.noisy_or.likelihood import fit_likelihood
from jaxcause.core.noisy_or.model import strength
from jaxcause.core.noisy_or.tails import critical_value, upper_tail

METHODS = ("likelihood", *least_squares.METHODS)
PAPERS_EMPTY_RATE = 0.005

Flag = Bool[Array, ""]
PerRow = Shaped[Array, " row"]
Result = Estimates


@settings_class
class Settings:
    """The options of `jaxcause.fit_noisy_or`, which describes them."""

    method: str = static("likelihood")
    penalty: float | None = None
    fill_empty: bool | float = static(False)
    level: float = 0.95

    def __post_init__(self) -> None:
        check_field(self, "level", 0, 1)
        check_field(self, "method", METHODS, check=check_choice)
        if self.penalty is not None:
            if self.method != "ridge":
                raise SettingError(
                    "penalty belongs to method='ridge'. Set that, or leave penalty out."
                )
            check_field(self, "penalty", 0, closed=True)
        if plain(self.fill_empty) is not False and self.method == "likelihood":
            raise SettingError("The likelihood needs no full table. Leave fill_empty out.")
        if not isinstance(plain(self.fill_empty), bool):
            check_field(self, "fill_empty", 0, 1)

    @property
    def empty_rate(self) -> float:
        """The rate of a cell without rows, or 0 if such cells are left out."""
        return PAPERS_EMPTY_RATE if plain(self.fill_empty) is True else float(self.fill_empty)


class Refusals(NamedTuple):
    """The reasons for which every number is withheld.

    Data are invalid if a cause is not 0 or 1, or if events are not from 0 to their trials. Least
    squares cannot use a rate of 1 without its counts. Ridge may find no penalty, and the closed
    form no full table, and then they have no solution.
    """

    is_invalid: Flag
    is_event_certain: Flag
    is_tangled: Flag
    has_rate_of_one: Flag
    has_no_solution: Flag


class Info(NamedTuple):
    """Diagnostics. A mask has a value for each term, background first.

    Attributes:
        is_converged: The fit converged, no interval `is_stuck`, and nothing was refused.
        fit: The hazards, with ridge's penalty and R^2 for least squares (else NaN).
        is_reference: The weakest member of a family, which is fixed at zero.
        has_intervals: False for rates without counts, if there are no more than strengths.
        is_approximate: The profile followed the quadratic model, and did not refit.
        lowers_rate: The event is rarer with this cause than without, at the 0.1% level.
        fits_badly: The likelihood's deviance is too large, at the 0.1% level.
        filled_cells: Those that `fill_empty` added.
        full_cells: Those with a rate of 1, from which least squares took half an event.
    """

    is_converged: Flag
    refusals: Refusals
    terms: Terms
    fit: Regression
    is_reference: Mask
    has_intervals: Flag
    is_approximate: Flag
    is_stuck: Mask
    lowers_rate: Mask
    is_negative: Mask
    lack_of_fit: LackOfFit
    fits_badly: Flag
    filled_cells: Int[Array, ""]
    full_cells: Int[Array, ""]


@jit(static_argnames=("has_counts", "is_grouped", "levels", "exact"))
def estimate(
    key: PRNGKeyArray,
    present: Presence,
    events: PerRow,
    settings: Settings = Settings(),  # noqa: B008
    *,
    trials: PerRow | None = None,
    weights: PerRow | None = None,
    has_counts: bool | None = None,
    is_grouped: bool = False,
    levels: Levels | None = None,
    exact: bool | None = None,
) -> tuple[Result, Info]:
    """The background's strength, then each cause's. The p-value is one-sided, against zero.

    Args:
        key: Not used, since nothing is drawn.
        present: For each row, 0 or 1 for each cause. A categorical has a column for each level.
        events: 0 or 1, a rate, or with `trials` a count.
        trials: What each row's events are out of. Rows with none are padding.
        weights: How many times each row counts. Rows with none are padding.
        has_counts: False if the trials only weigh rates. By default it is false when there are
            no `trials` and some of `events` are fractions.
        is_grouped: A promise that no two rows have the same causes, which saves sorting them.
        levels: For `fill_empty`, how many columns each variable's levels take, or None for a
            single column of 0 and 1. By default all are single.
        exact: Whether the profile refits the other strengths. By default it does if
            `is_refitting_cheap`; a caller who has asked that already compiles one way only.
    """
    cells, counted, is_valid = _cells(present, events, trials, weights, is_grouped)
    has_counts = counted if has_counts is None else has_counts
    table = cells
    if settings.empty_rate:
        table = fill_table(cells, settings.empty_rate, levels or (None,) * present.shape[1])
    size, is_likelihood = jnp.sum(table.trials > 0), settings.method == "likelihood"
    full_cells = jnp.sum((table.events >= table.trials) & (table.trials > 0)) * (not is_likelihood)

    terms = identify(*table, has_sure_causes=is_likelihood)
    fit, is_reference = fit_terms(table, terms, settings)
    is_free = terms.is_free & ~is_reference
    refusals = Refusals(
        is_invalid=~is_valid,
        is_event_certain=(cells.events >= cells.trials).all(),
        is_tangled=(terms.is_tangled | terms.is_tangled_unless_sure).any(),
        has_rate_of_one=(full_cells > 0) & jnp.logical_not(has_counts),
        has_no_solution=~fit.is_converged & (settings.method in ("ridge", "factorial")),
    )
    is_refused = jnp.stack(refusals).any()

    # Counts have a known variance. That of rates is estimated, from the cells to spare.
    spare = size - is_free.sum()
    has_intervals = ~is_refused & ((spare > 0) | has_counts)
    freedom = jnp.maximum(spare, 1).astype(fit.hazards.dtype)
    # The compiler would fold the default level, and round otherwise than for one that is passed.
    level = jax.lax.optimization_barrier(jnp.asarray(settings.level, freedom.dtype))
    critical = critical_value(level, freedom, has_counts)
    arguments = fit.hazards, *table, is_free & has_intervals, critical
    if is_likelihood:
        found = likelihood_inference(*arguments, has_counts=has_counts, exact=exact)
    else:
        is_bounded = settings.method in ("ridge", "constrained")
        found = least_squares_inference(*arguments, is_bounded, has_counts=has_counts)
    spread = (
        found.std_error,
        found.low,
        found.high,
        upper_tail(found.statistic, freedom, has_counts),
    )
    result = Result(
        jnp.where(terms.is_unknown | is_refused, jnp.nan, strength(fit.hazards)),
        *(jnp.where(terms.is_unknown | ~has_intervals, jnp.nan, each) for each in spread),
    )

    misfit = lack_of_fit(fit.hazards, *cells, is_free, has_counts)
    is_cheap = is_refitting_cheap(len(is_free), jnp.sum(table.events > 0))
    is_exact = is_cheap if exact is None else exact
    chance = upper_tail(-found.lowering, freedom, True).at[0].set(1)
    return result, Info(
        is_converged=fit.is_converged & found.is_converged.all() & ~is_refused,
        refusals=refusals,
        terms=terms,
        fit=fit,
        is_reference=is_reference,
        has_intervals=has_intervals,
        is_approximate=has_intervals & jnp.logical_not(is_exact) & is_likelihood,
        is_stuck=~found.is_converged,
        lowers_rate=chance * jnp.sum(~terms.is_never) < FALSE_ALARM,
        is_negative=fit.hazards < -(jnp.finfo(freedom.dtype).eps ** 0.75),
        lack_of_fit=misfit,
        # Least squares does not minimise the deviance, so a large one need not blame the model.
        fits_badly=(misfit.p_value < FALSE_ALARM) & is_likelihood,
        filled_cells=size - jnp.sum(cells.trials > 0),
        full_cells=full_cells,
    )


def fit_terms(cells: Cells, terms: Terms, settings: Settings) -> tuple[Regression, Mask]:
    """The fit with each family's weakest member at zero, and which those are."""
    is_free, family, method = terms.is_free, terms.family, settings.method
    if method == "likelihood":
        hazards, is_converged = fit_likelihood(*cells, is_free)
        is_reference, none = weakest(hazards, family), jnp.full((), jnp.nan, hazards.dtype)
        fit = Regression(rebased(hazards, family, is_reference), is_converged, none, none, none)
        return fit, is_reference
    if method == "constrained":
        pilot = fit_least_squares(*cells, is_free, method=method)
    else:
        pilot = fit_least_squares(*cells, is_free & ~weakest(jnp.zeros(len(family)), family))
    is_reference = weakest(pilot.hazards, family)
    options: dict[str, Any] = {"method": method, "penalty": settings.penalty}
    return fit_least_squares(*cells, is_free & ~is_reference, **options), is_reference


def _cells(
    present: Presence,
    events: PerRow,
    trials: PerRow | None,
    weights: PerRow | None,
    is_grouped: bool,
) -> tuple[Cells, Any, Flag]:
    """The cells, whether their trials are true counts, and whether the rows were valid."""
    given = [each.shape for each in (events, trials, weights) if each is not None]
    if len(present.shape) != 2 or 0 in present.shape or set(given) != {present.shape[:1]}:
        raise ValueError(
            "present must have the shape (rows, causes), and events, trials and weights the shape"
            f" (rows,). They have {present.shape} and {', '.join(map(str, given))}."
        )
    if isinstance(present, Listed) and not is_grouped:
        raise ValueError("Listed causes must be those of cells. Group them, and set is_grouped.")
    has_counts: Any = trials is not None or not jnp.issubdtype(events.dtype, jnp.floating)
    events, trials, weights = as_floats(events, trials, weights)
    trials, weights = (jnp.ones_like(events) if x is None else x for x in (trials, weights))
    is_padding = (weights == 0) | ((trials == 0) & ~(events > 0))
    events = jnp.where(is_padding, 0, events)
    is_valid = (events >= 0) & (events <= trials) & (weights > 0) & jnp.isfinite(trials * weights)
    has_counts = has_counts or (events == jnp.floor(events)).all()
    if not isinstance(present, Listed) and present.dtype != bool:
        is_valid &= ((present == 0) | (present == 1)).all(axis=1)
        present = present == 1
    events, trials = (jnp.where(is_valid, each * weights, 0) for each in (events, trials))
    cells = Cells(present, events, trials)
    if not (is_grouped or isinstance(present, Listed)):
        cells = group_rows(present, events, trials)
    return cells, has_counts, (is_valid | is_padding).all()
