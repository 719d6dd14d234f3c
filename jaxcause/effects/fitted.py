"""What a fit leaves behind for the questions, and the steps that lead up to it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from jaxcause.core.effects.absorbing import Levels
from jaxcause.core.effects.covariance import Errors
from jaxcause.core.effects.fitting import Fit
from jaxcause.effects.blocks import Blocks, Layout
from jaxcause.effects.census import Census, take_census
from jaxcause.effects.encoding import FormulaEncoding
from jaxcause.effects.factors import Evaluator
from jaxcause.effects.formula import Formula, columns_of
from jaxcause.effects.observations import Roles
from jaxcause.effects.rows import Rows, Source
from jaxcause.errors import InputError, Notes
from jaxcause.options import listing
from jaxcause.tables.columns import require_columns


@dataclass(frozen=True)
class Fitted:
    """`fit` holds NumPy arrays, on which the core's combinations of vectors compile nothing.

    Absorbed factors leave `levels`, with `bounds` on their codes. `draws` are in the fit's basis.
    """

    formula: Formula
    outcomes: tuple[str, ...]
    blocks: Blocks
    fit: Fit
    link: str
    errors: Errors
    cell_sums: Any = None  # Each cell's weighted sums of the features, of which the first is 1.
    levels: Levels | None = None
    bounds: tuple[int, ...] = ()
    has_eventless_levels: bool = False
    draws: Any = None

    @property
    def roles(self) -> Roles:
        return self.blocks.roles

    @property
    def rows(self) -> Rows:
        return self.blocks.rows

    @property
    def census(self) -> Census:
        return self.blocks.census

    @property
    def layout(self) -> Layout:
        return self.blocks.layout

    @cached_property
    def terms(self) -> pd.Series:
        """Each term's position among the coefficients. Absorbed levels take the intercept's."""
        names, first = self.layout.encoding.names, int(self.levels is not None)
        names = [name for name in names if not first or name != "Intercept"]
        return pd.Series(range(first, first + len(names)), pd.Index(names, name="term"))

    def listed(self, is_chosen: Any) -> str:
        """The terms whose coefficients are chosen."""
        return listing(self.terms.index[is_chosen[self.terms]])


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
