"""What each column of a formula is a product of, without building any of them."""

import itertools
import math
import warnings
from functools import cache, lru_cache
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
MAX_ORDER = 8


class Column(NamedTuple):
    """A product of numeric columns, and of categorical codings given as one number per level."""

    scale: float
    numbers: tuple[tuple[Factor, Any], ...]
    codings: tuple[tuple[Factor, NDArray[np.float64]], ...]

    @property
    def factors(self) -> list[Factor]:
        return [factor for factor, _ in (*self.numbers, *self.codings)]


class _Part(NamedTuple):
    """One column of one factor: a key among its numbers, or a value for each of its levels."""

    name: str
    factor: Factor
    which: Any


class _Scope(NamedTuple):
    """A multiple of a product of factors. A reduced factor leaves the intercept to other terms."""

    scale: float
    factors: tuple[tuple[str, bool], ...]


def expand(
    formula: Formula, evaluated: dict[Factor, Evaluated], levels: dict[Factor, pd.Index]
) -> tuple[list[str], list[Column]]:
    # Formulaic's work doubles with each factor of a term.
    if any(len(term.factors) > MAX_ORDER for term in formula.terms):
        raise InputError(f"A term of the formula multiplies more than {MAX_ORDER} factors.")
    by_text = {factor.text: factor for factor in formula.factors}
    spanning = tuple(
        (factor.text, factor in levels if metadata is None else metadata.spans_intercept)
        for factor, (_, metadata) in evaluated.items()
    )
    scopes = _scopes(tuple(tuple(f.expr for f in t.factors) for t in formula.terms), spanning)

    @cache
    def parts(text: str, is_reduced: bool) -> list[_Part]:
        factor = by_text[text]
        values, metadata = evaluated[factor]
        if factor in levels:
            return _codings(factor, metadata, levels[factor], is_reduced)
        template = "{name}[{field}]" if metadata is None else metadata.get_format()
        return [
            _Part(text if key is None else template.format(name=text, field=key), factor, key)
            for key in values
            if not (is_reduced and key == metadata.drop_field)
        ]

    _check_width({s: math.prod(len(parts(*each)) for each in s.factors) for s in scopes})
    names, columns = [], []
    for scope in scopes:
        # The first factor varies fastest.
        for product in itertools.product(*(parts(*each) for each in reversed(scope.factors))):
            names.append(":".join(part.name for part in reversed(product)) or "Intercept")
            pairs = [part[1:] for part in sorted(product, key=lambda part: part.name)]
            numbers = tuple(pair for pair in pairs if pair[0] not in levels)
            columns.append(Column(scope.scale, numbers, tuple(p for p in pairs if p[0] in levels)))
    if len(set(names)) < len(names):
        raise InputError(
            "Two of the formula's columns have one name, as when a column holds both 1 and '1'."
            " Give each column's labels one type."
        )
    return names, columns


@lru_cache(maxsize=32)
def _scopes(
    terms: tuple[tuple[str, ...], ...], spanning: tuple[tuple[str, bool], ...]
) -> tuple[_Scope, ...]:
    """Formulaic's choice of codings, which depends only on which factors span the intercept."""
    one = np.ones(1)
    full = FactorValues({0: one, 1: one}, kind="numerical", spans_intercept=True, drop_field=0)
    stand_ins = {text: full if spans else one for text, spans in spanning}
    formula = [
        Term(
            FormulaicFactor(x, eval_method="lookup" if x in stand_ins else "literal") for x in term
        )
        for term in terms
    ]
    spec = ModelSpec(SimpleFormula(formula, _ordering="none"), output="numpy", na_action="ignore")
    structure: Any = spec.get_model_matrix(pd.DataFrame(index=[0]), stand_ins).model_spec.structure
    return tuple(
        _Scope(float(each.scale), tuple((f.factor.factor.expr, f.reduced) for f in each.factors))
        for term in structure
        for each in term.scoped_terms
    )


def _codings(factor: Factor, metadata: Any, levels: pd.Index, is_reduced: bool) -> list[_Part]:
    if metadata is None:  # A bare column of labels, whose dummies need no encoder.
        template = TreatmentContrasts().get_factor_format(levels, is_reduced)
        fields, columns = levels.tolist()[is_reduced:], np.eye(len(levels))[is_reduced:]
    else:
        table = _encoded(factor, metadata, levels, is_reduced)
        template = table.__formulaic_metadata__.get_format()
        fields, columns = table.columns, table.to_numpy(np.float64).T
    return [
        _Part(template.format(name=factor.text, field=field), factor, column)
        for field, column in zip(fields, columns, strict=True)
    ]


def _encoded(factor: Factor, metadata: Any, levels: pd.Index, is_reduced: bool) -> Any:
    rows = pd.Series(pd.Categorical.from_codes(np.arange(len(levels)), levels))
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return metadata.encoder(rows, is_reduced, [], {}, EMPTY_SPEC)
        except DataMismatchWarning:
            raise InputError(f"{factor.text} must list every label: {listing(levels)}.") from None
        except Exception as error:  # Contrasts are the user's own code.
            raise InputError(f"The formula cannot encode {factor.text}: {error}") from error


def _check_width(widths: dict[_Scope, int]) -> None:
    if sum(widths.values()) > MAX_COLUMNS:
        widest = ":".join(text for text, _ in max(widths, key=widths.__getitem__).factors)
        raise InputError(
            f"The formula has {sum(widths.values()):,} columns, most of all in {widest!r}, and the"
            f" limit is {MAX_COLUMNS:,}. Merge labels or leave out interactions."
        )
