"""Baseline vectors for every arm and segment that a question needs, in one pass."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxcause.core.effects import Settings
from jaxcause.core.effects.means import Metric, metrics_of, outcome_means
from jaxcause.core.effects.posterior import draws_from
from jaxcause.effects.census import find_label
from jaxcause.effects.factors import Setting
from jaxcause.effects.fitted import Fitted
from jaxcause.effects.segments import find_segments, in_time_order
from jaxcause.effects.tangents import Dose
from jaxcause.effects.totals import Averages
from jaxcause.errors import InputError, Notes
from jaxcause.options import check_number, listing, several, suggestion
from jaxcause.tables.columns import as_names, is_numeric

MAX_POINTS = 10_000

# What a question takes from the means. "vectors" are in the formula's terms, not the fit's basis.
Wanted = Literal["baselines", "differences", "slopes", "vectors"]


@dataclass(frozen=True)
class Scope:
    """The rows to average over and the values to give them. `is_time` makes `by` a period."""

    by: Any = None
    at: Mapping[Any, Any] | None = None
    subset: Any = None
    is_time: bool = False
    order: Any = None


class Means(NamedTuple):
    """A metric for each outcome, with axes of arm and group, and each group's description."""

    metrics: list[Metric]
    weights: Any
    labels: dict[Any, pd.Index]
    own_arms: pd.Index | None
    fitted: Fitted


def arm_means(
    fitted: Fitted, arms: list[Any], scope: Scope, asked: Settings, notes: Notes, wanted: Wanted
) -> Means:
    """For "slopes", the two arms are the mean and its derivative."""
    treatment, link = fitted.roles.treatment, asked.link_of_answers(fitted.link)
    if isinstance(scope.by, pd.Series):
        raise InputError("by takes the names of columns. Add this one to the data before the fit.")
    by = as_names(scope.by, "by")
    if treatment in by and wanted != "slopes":
        raise InputError(
            f"by cannot be the treatment {treatment!r}. For the effect on the rows that received"
            " each arm, use treated=True."
        )
    if wanted == "baselines" and link == "identity" and fitted.has_eventless_levels:
        raise InputError("Absorbed levels without events have no log mean. Use scale='response'.")
    dose = Dose.of(fitted) if wanted == "slopes" else None
    points, varied = _points(fitted, scope.at, by, is_dose_free=dose is not None)
    segments = find_segments(
        fitted.rows, by + [treatment] * asked.treated, scope.subset, _known_levels(fitted)
    )
    if scope.is_time:
        dtype = fitted.rows.source.header[by[0]].dtype
        segments = in_time_order(segments, dtype, scope.order, asked.cumulative, notes)
    treatments = [{}] if dose else [{treatment: arm} for arm in arms]
    settings = [Setting(point | each) for each in treatments for point in points]
    # Absorbed levels cancel in a linear difference.
    is_free = wanted != "baselines" and link == "identity" and fitted.roles.per is None
    levels = None if is_free and not asked.population else fitted.levels
    averages = Averages(fitted, settings, segments, link, dose, levels)
    metrics, sizes = _metrics(averages, asked, wanted, notes)

    present = np.flatnonzero(sizes > 0)
    if not len(present):
        raise InputError("No row of the data is in the subset.")
    # A group is a segment at a point.
    groups = present.repeat(len(points))
    places = np.tile(np.arange(len(averages)).reshape(-1, len(points)), len(present)), groups[None]
    labels = segments.labels(groups)
    named = dict(zip(by, labels, strict=False))
    named |= {name: pd.Index([point[name] for point in points] * len(present)) for name in varied}
    metrics = [each.changed(lambda means: means.pick(places)) for each in metrics]
    return Means(metrics, sizes[groups], named, labels[-1] if asked.treated else None, fitted)


def _metrics(
    averages: Averages, asked: Settings, wanted: Wanted, notes: Notes
) -> tuple[list[Metric], Any]:
    """With axes of setting and segment; and each segment's weight."""
    fitted, fit, link = averages.fitted, averages.fitted.fit, averages.link
    if fitted.draws is not None and wanted != "vectors":
        totals = averages.totals_of_draws(fitted.draws, notes)
        return [Metric((draws_from(totals),), fit.uncertainty())], totals[0, :, -1]
    maps: Any = fit.maps
    coefficients = fit.coefficients
    own = fitted.layout.maps
    own = own if fitted.levels is None else np.pad(own, ((0, 0), (0, 0), (1, 0)))
    if wanted == "vectors":
        maps, coefficients = own, coefficients @ fit.basis.matrix.T
    elif fitted.levels is not None and averages.levels is None:
        maps = own @ fit.basis.matrix
    totals = averages.totals(maps, coefficients, notes)
    means, sizes, widened = outcome_means(totals, coefficients, link), totals[0, 0, :, -1], None
    # The noise of absorbed levels is the intercept's, unless some rows count for more than others.
    is_partial = bool(averages.segments.columns) or averages.segments.subset is not None
    if asked.population or (averages.levels and (link != "identity" or is_partial)):
        values = np.stack([each.value for each in means])
        widened = averages.widened(values, sizes, asked.population)
    return metrics_of(fit, means, widened), sizes


def _points(
    fitted: Fitted, at: Any, by: list[Any], is_dose_free: bool
) -> tuple[list[dict[Any, Any]], list[Any]]:
    """Every combination of the values in `at`, and the columns for which a list was given."""
    at = {} if at is None else at
    if not isinstance(at, Mapping):
        raise InputError(f"at must be a dict such as {{'age': 40}}, not {type(at).__name__}.")
    usable = [*fitted.formula.predictors, *fitted.roles.offset_columns]
    usable = [name for name in usable if is_dose_free or name != fitted.roles.treatment]
    for name in at:
        if name not in usable:
            raise InputError(
                f"at= can set the formula's covariates ({listing(usable, 20)}), not {name!r}."
                f"{suggestion(name, usable)} Arms are chosen with arm= and control=."
            )
        if name in by:
            raise InputError(f"{name!r} is in both by= and at=. Give it to one of them.")
    given = {name: several(values) for name, values in at.items()}
    if not 0 < math.prod(map(len, given.values())) <= MAX_POINTS:
        raise InputError(f"at= must make from 1 to {MAX_POINTS:,} combinations of values.")
    lists = [[_setting_value(fitted, name, v) for v in values] for name, values in given.items()]
    points = [dict(zip(at, values, strict=True)) for values in itertools.product(*lists)]
    return points, [name for name in at if pd.api.types.is_list_like(at[name])]


def arm_value(fitted: Fitted, value: Any) -> Any:
    """One of the arms; or any dose, where the formula uses three or more values as numbers."""
    treatment, arms = fitted.roles.treatment, fitted.census.arms
    kind = "i" if arms is None else arms.dtype.kind
    is_label = kind not in "iuf" or treatment in _known_levels(fitted)
    if arms is not None and (is_label or len(arms) == 2):
        return find_label(value, arms, f"The treatment {treatment!r}")
    dose = _setting_value(fitted, treatment, value)
    return int(dose) if kind != "f" and isinstance(dose, float) and dose.is_integer() else dose


def _setting_value(fitted: Fitted, name: Any, value: Any) -> Any:
    """A value that a column can be set to: one of its labels, or any finite number."""
    known, column = _known_levels(fitted), fitted.rows.source.header[name]
    if name in known:
        return find_label(value, known[name], f"Column {name!r}")
    if column.dtype.kind == "b":
        return find_label(value, pd.Index([False, True]), f"Column {name!r}")
    if not is_numeric(column):
        return value
    try:
        return check_number(
            f"A value of {name!r}", float(value) if isinstance(value, str) else value + 0
        )
    except (TypeError, ValueError):
        raise InputError(f"A value of {name!r} must be a finite number, not {value!r}.") from None


def _known_levels(fitted: Fitted) -> dict[Any, pd.Index]:
    return {
        factor.columns[0]: levels
        for factor, levels in fitted.census.levels.items()
        if factor.is_plain
    }
