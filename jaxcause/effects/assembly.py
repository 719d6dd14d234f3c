"""The steps that fitting a model and importing one have in common."""

from typing import Any

import pandas as pd

from jaxcause.core.effects.families import Family
from jaxcause.effects.census import Census, take_census
from jaxcause.effects.encoding import FormulaEncoding
from jaxcause.effects.factors import Evaluator
from jaxcause.effects.fitted import Fitted
from jaxcause.effects.formula import Formula, columns_of
from jaxcause.effects.means import arm_value
from jaxcause.effects.model import EffectsModel
from jaxcause.effects.observations import Roles
from jaxcause.effects.rows import Rows, Source
from jaxcause.errors import InputError, Notes
from jaxcause.options import listing, plain
from jaxcause.tables.columns import require_columns


def usable_rows(source: Source, formula: Formula, roles: Roles, missing: str, notes: Notes) -> Rows:
    require_columns(source.header, [*roles.other_columns, *roles.size_columns, *roles.variance])
    if roles.treatment not in formula.predictors:
        raise InputError(
            f"The formula {formula.text!r} lacks the treatment {roles.treatment!r}, so every effect"
            " would be zero. Add it after the ~."
        )
    needed = [*columns_of(formula.outcomes), *formula.predictors, *roles.other_columns]
    return Rows(source, needed, roles.size_columns, missing, notes)


def encode(
    rows: Rows, formula: Formula, roles: Roles, evaluator: Evaluator
) -> tuple[Census, FormulaEncoding]:
    """Learn the transforms and the levels."""
    factors = [*formula.outcomes, *formula.factors]
    evaluator.learn(factors, rows, roles.count_columns)
    census = take_census(rows, formula, roles, evaluator, formula.factors)
    for factor in factors:
        if rows.is_chunked or roles.count_columns or roles.treatment in factor.columns:
            evaluator.require_rowwise(factor, rows.first)
    return census, FormulaEncoding(formula, evaluator, census.levels, rows.first)


def require_two_arms(census: Census, roles: Roles) -> None:
    if census.arms is not None and len(census.arms) < 2:
        raise InputError(
            f"The treatment {roles.treatment!r} is {listing(census.arms)} in every usable row, so"
            " there is nothing to compare."
        )


def model_of(
    fitted: Fitted,
    outcomes: list[str],
    family: Family,
    control: Any,
    method: str,
    level: float,
    notes: Notes,
) -> EffectsModel:
    census, strength = fitted.census, fitted.fit.strength
    return EffectsModel(
        formula=fitted.formula.text,
        treatment=fitted.roles.treatment,
        outcomes=tuple(outcomes),
        arms=() if census.arms is None else tuple(map(plain, census.arms)),
        control=_usual_control(census.arms) if control is None else arm_value(fitted, control),
        family=family.name,
        link=family.link,
        num_rows=census.num_rows,
        num_observations=census.num_observations,
        num_clusters=None if census.clusters is None else len(census.clusters),
        strength=None if strength is None else tuple(map(float, strength)),
        level=level,
        notes=tuple(notes),
        method=method,
        _fitted=fitted,
    )


def _usual_control(arms: pd.Index | None) -> Any:
    if arms is None:
        return None
    return plain(next((arm for arm in arms if str(arm).casefold() == "control"), arms[0]))
