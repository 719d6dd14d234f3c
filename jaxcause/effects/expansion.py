"""What each column of a formula is a product of. Formulaic decides, on a single stand-in row."""

import itertools
import math
import warnings
from collections import UserString
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term
from formulaic.transforms.contrasts import TreatmentContrasts
from numpy.typing import NDArray

from jaxcause.effects.factors import EMPTY_SPEC, Evaluated
from jaxcause.effects.formula import Factor, Formula
from jaxcause.errors import InputError
from jaxcause.options import listing

MAX_COLUMNS = 2000


class Column(NamedTuple):
    """A product of numeric columns, and of categorical codings given as one number per level."""

    scale: float
    numbers: tuple[tuple[Factor, Any], ...]
    codings: tuple[tuple[Factor, NDArray[np.float64]], ...]

    @property
    def factors(self) -> list[Factor]:
        return [factor for factor, _ in (*self.numbers, *self.codings)]


class _Coding(NamedTuple):
    """A categorical factor's columns, with a row for each level, and how they are named."""

    table: NDArray[np.float64]
    fields: list[Any]
    template: str


def expand(
    formula: Formula, evaluated: dict[Factor, Evaluated], levels: dict[Factor, pd.Index]
) -> tuple[list[str], list[Column]]:
    widths = {
        factor.text: len(levels[factor]) - 1 if factor in levels else len(found.values)
        for factor, found in evaluated.items()
    }
    _check_width({t: math.prod(widths.get(f.expr, 1) for f in t.factors) for t in formula.terms})
    codings = {f: cache(partial(_coding, f, evaluated[f].metadata, levels[f])) for f in levels}
    stand_ins = {f.text: _stand_in(found, codings.get(f)) for f, found in evaluated.items()}
    spec = _materialised(formula, stand_ins)
    _check_width({term.term: len(term.columns) for term in spec.structure})
    by_text = {factor.text: factor for factor in formula.factors}

    def parts(scoped: Any) -> list[tuple[Factor, Any]]:
        factor = by_text[scoped.factor.factor.expr]
        if factor in codings:
            return [(factor, coding) for coding in codings[factor](scoped.reduced).table.T]
        values, metadata = evaluated[factor]
        return [(factor, k) for k in values if not (scoped.reduced and k == metadata.drop_field)]

    columns = []
    for scoped_term in (each for term in spec.structure for each in term.scoped_terms):
        # The first factor varies fastest.
        for product in itertools.product(*map(parts, reversed(scoped_term.factors))):
            numbers = sorted((p for p in product if p[0] not in levels), key=lambda p: p[0].text)
            categories = tuple(p for p in product if p[0] in levels)
            columns.append(Column(float(scoped_term.scale), tuple(numbers), categories))
    names = list(spec.column_names)
    if len(set(names)) != len(columns):
        raise InputError(
            "Two of the formula's columns have one name, as when a column holds both 1 and '1'."
            " Give each column's labels one type."
        )
    return names, columns


def _coding(factor: Factor, metadata: Any, levels: pd.Index, is_reduced: bool) -> _Coding:
    if metadata is None:  # A bare column of labels, whose dummies need no encoder.
        template = TreatmentContrasts().get_factor_format(levels, is_reduced)
        return _Coding(np.eye(len(levels))[:, is_reduced:], levels.tolist()[is_reduced:], template)
    rows = pd.Series(pd.Categorical.from_codes(np.arange(len(levels)), levels))
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            table = metadata.encoder(rows, is_reduced, [], {}, EMPTY_SPEC)
        except DataMismatchWarning:
            raise InputError(f"{factor.text} must list every label: {listing(levels)}.") from None
        except Exception as error:  # Contrasts are the user's own code.
            raise InputError(f"The formula cannot encode {factor.text}: {error}") from error
    template = table.__formulaic_metadata__.get_format()
    return _Coding(table.to_numpy(np.float64), list(table.columns), template)


def _stand_in(found: Evaluated, coding: Callable[[bool], _Coding] | None) -> Any:
    """One row that gets the same columns as the factor's real rows."""
    one = np.ones(1)
    if coding is None:
        columns: Any = dict.fromkeys(found.values, one)
        columns = columns if found.metadata is None else FactorValues(columns, found.metadata)
        return one if None in columns else columns

    def encoder(_: Any, reduced_rank: bool, **__: Any) -> Any:
        _, fields, template = coding(reduced_rank)
        # Formulaic would drop a plain string that begins with two underscores.
        return FactorValues({UserString(field): one for field in fields}, format=template)

    spans = found.metadata is None or found.metadata.spans_intercept
    return FactorValues(one, kind="categorical", spans_intercept=spans, encoder=encoder)


def _materialised(formula: Formula, stand_ins: dict[str, Any]) -> Any:
    def looked_up(factor: Any) -> Any:
        is_known = factor.expr in stand_ins
        return FormulaicFactor(factor.expr, eval_method="lookup") if is_known else factor

    terms = [Term(map(looked_up, term.factors)) for term in formula.terms]
    spec = ModelSpec(SimpleFormula(terms, _ordering="none"), output="numpy", na_action="ignore")
    return spec.get_model_matrix(pd.DataFrame(index=[0]), context=stand_ins).model_spec


def _check_width(widths: dict[Any, int]) -> None:
    if sum(widths.values()) > MAX_COLUMNS:
        raise InputError(
            f"The formula has at least {sum(widths.values()):,} columns, most of all in"
            f" {str(max(widths, key=widths.__getitem__))!r}, and the limit is {MAX_COLUMNS:,}."
            " Merge labels or leave out interactions."
        )
