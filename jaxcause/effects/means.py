"""Baseline vectors for every arm and segment that a question needs, in one pass."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcause.core.effects import Settings
from jaxcause.core.effects.vectors import Contrast, baselines_from
from jaxcause.effects.census import find_label
from jaxcause.effects.factors import Setting
from jaxcause.effects.fitted import Fitted
from jaxcause.effects.segments import find_segments, in_time_order
from jaxcause.effects.totals import group_totals
from jaxcause.errors import InputError, Notes
from jaxcause.options import check_number, listing, several, suggestion
from jaxcause.tables.columns import as_names, is_numeric

MAX_POINTS = 10_000


@dataclass(frozen=True)
class Scope:
    """The rows to average over and the values to give them. `is_time` makes `by` a period."""

    by: Any = None
    at: Mapping[Any, Any] | None = None
    subset: Any = None
    is_time: bool = False
    order: Any = None


class Means(NamedTuple):
    """A contrast for each outcome, with axes of arm and group, and each group's description."""

    baselines: list[Contrast]
    weights: Any
    labels: dict[Any, pd.Index]
    own_arms: pd.Index | None


def arm_means(
    fitted: Fitted,
    arms: list[Any],
    scope: Scope,
    asked: Settings,
    notes: Notes,
    in_formula_terms: bool,
) -> Means:
    """The vectors are in the fit's basis, unless they are asked for `in_formula_terms`."""
    fit, treatment = fitted.fit, fitted.roles.treatment
    link = asked.link_of_answers(fitted.link)
    if isinstance(scope.by, pd.Series):
        raise InputError("by takes the names of columns. Add this one to the data before the fit.")
    by = as_names(scope.by, "by")
    if treatment in by:
        raise InputError(
            f"by cannot be the treatment {treatment!r}. For the effect on the rows that received"
            " each arm, use treated=True."
        )
    points, varied = _points(fitted, scope.at, by)
    segments = find_segments(
        fitted.rows, by + [treatment] * asked.treated, scope.subset, _known_levels(fitted)
    )
    if scope.is_time:
        dtype = fitted.rows.source.header[by[0]].dtype
        segments = in_time_order(segments, dtype, scope.order, asked.cumulative, notes)
    maps, coefficients = fit.maps, fit.coefficients
    if in_formula_terms:
        maps, coefficients = fitted.layout.maps, coefficients @ fit.basis.matrix.T
    settings = [Setting({**point, treatment: arm}) for arm in arms for point in points]
    totals = group_totals(fitted, settings, segments, maps, coefficients, link, notes)

    present = np.flatnonzero(totals[0, 0, :, -1] > 0)
    if not len(present):
        raise InputError("No row of the data is in the subset.")
    # Axes: outcome, arm, group (each segment at each point), total.
    totals = totals[:, :, present].reshape(
        len(arms), len(points), len(coefficients), len(present), -1
    )
    totals = totals.transpose(2, 0, 3, 1, 4).reshape(
        len(coefficients), len(arms), -1, totals.shape[-1]
    )
    labels = segments.labels(present.repeat(len(points)))
    named = dict(zip(by, labels, strict=False))
    named |= {name: pd.Index([point[name] for point in points] * len(present)) for name in varied}
    return Means(
        [baselines_from(each, b, link) for each, b in zip(totals, coefficients, strict=True)],
        totals[0, 0, :, -1],
        named,
        labels[-1] if asked.treated else None,
    )


def _points(fitted: Fitted, at: Any, by: list[Any]) -> tuple[list[dict[Any, Any]], list[Any]]:
    """Every combination of the values in `at`, and the columns for which a list was given."""
    at = {} if at is None else at
    if not isinstance(at, Mapping):
        raise InputError(f"at must be a dict such as {{'age': 40}}, not {type(at).__name__}.")
    usable = [*fitted.formula.predictors, *fitted.roles.offset_columns]
    usable = [name for name in usable if name != fitted.roles.treatment]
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
