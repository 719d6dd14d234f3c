"""From a formula to a factored design: numeric features, cells of categories, and their maps.

Formulaic decides the columns and their names, on a single stand-in row. The rows themselves are
never expanded into dummies unless that is the cheaper way.
"""

import itertools
import math
import warnings
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term
from formulaic.transforms import C
from numpy.typing import NDArray

from jaxcause.effects.census import find_label
from jaxcause.effects.factors import Evaluated, Evaluator, Setting
from jaxcause.effects.formula import Factor, Formula, columns_of
from jaxcause.effects.rows import Chunk, Labels
from jaxcause.errors import InputError

MAX_COLUMNS = 2000
_MAX_MAP_ENTRIES = 2**21


class Encoding(Protocol):
    """Row i of the design matrix is `features[:, i] @ maps[cells[i]]`; feature 0 is the constant.

    A value that is the same for all rows may come as a single one.
    """

    names: list[str]
    maps: NDArray[np.float64]
    feature_columns: set[str]

    def features(self, chunk: Chunk, rows: slice, setting: Setting) -> list[Any]: ...

    def cells(self, chunk: Chunk, rows: slice, setting: Setting) -> Any: ...


class _Column(NamedTuple):
    """A product of numeric columns, and of categorical codings given as one number per level."""

    scale: float
    numbers: tuple[tuple[Factor, Any], ...]
    codings: tuple[tuple[Factor, NDArray[np.float64]], ...]

    @property
    def factors(self) -> list[Factor]:
        return [factor for factor, _ in (*self.numbers, *self.codings)]


class FormulaEncoding:
    def __init__(
        self, formula: Formula, evaluator: Evaluator, levels: dict[Factor, pd.Index], first: Chunk
    ) -> None:
        self._evaluator, self._levels = evaluator, levels
        self._level_positions = {
            factor: {label: k for k, label in enumerate(labels)}
            for factor, labels in levels.items()
        }
        evaluated = {factor: evaluator.whole(factor, first) for factor in formula.factors}
        self.names, self._columns = _expand(formula, evaluated, levels)
        self._products = list(dict.fromkeys([(), *(column.numbers for column in self._columns)]))
        width, num_features = len(self.names), len(self._products)
        num_cells = math.prod(map(len, levels.values()))
        # Sums by cell cost far more per product than a matrix product does, so they must be few.
        self._is_factored = (
            num_features <= min(max(12, width // 4), 32)
            and num_cells * num_features * width <= _MAX_MAP_ENTRIES
        )
        self.maps = self._cell_maps() if self._is_factored else plain_maps(width)
        self._feature_factors = [
            factor for factor in formula.factors if not (self._is_factored and factor in levels)
        ]
        self.feature_columns = set(columns_of(self._feature_factors))

    def uses_only(self, name: Any) -> NDArray[np.bool_]:
        """Which of the design's columns involve no column of the data but `name`."""
        return np.array([set(columns_of(column.factors)) <= {name} for column in self._columns])

    def features(self, chunk: Chunk, rows: slice, setting: Setting) -> list[Any]:
        values = {f: self._values(f, chunk, rows, setting) for f in self._feature_factors}
        if self._is_factored:
            return [_product([values[f][key] for f, key in product]) for product in self._products]
        columns = [
            [values[f][key] for f, key in column.numbers]
            + [coding[values[f]] for f, coding in column.codings]
            + [column.scale] * (column.scale != 1)
            for column in self._columns
        ]
        return [1.0, *map(_product, columns)]

    def cells(self, chunk: Chunk, rows: slice, setting: Setting) -> Any:
        cells: Any = 0
        for factor, levels in self._levels.items() if self._is_factored else ():
            cells = cells * len(levels) + self._values(factor, chunk, rows, setting)
        return cells

    def _values(self, factor: Factor, chunk: Chunk, rows: slice, setting: Setting) -> Any:
        """Columns of numbers by name, or each row's position among the factor's levels."""
        values = self._evaluator.part(factor, chunk, rows, setting)
        if factor not in self._levels:
            if isinstance(values, Labels):
                raise InputError(f"{factor.text!r} needs a number, not {values.values[0]!r}.")
            return values
        if not isinstance(values, Labels):
            values = Labels.of(pd.Series(values[None]))
        find = partial(self._positions, factor, values.values)
        is_observed = setting.values.keys().isdisjoint(factor.columns)
        positions = chunk.remember(("positions", factor), find) if is_observed else find()
        return positions.take(values.codes)

    def _positions(self, factor: Factor, labels: pd.Index) -> NDArray[np.int32]:
        known, levels = self._level_positions[factor], self._levels[factor]
        return np.array(
            [
                known[label if label in known else find_label(label, levels, repr(factor.text))]
                for label in labels.tolist()
            ],
            np.int32,
        )

    def _cell_maps(self) -> NDArray[np.float64]:
        sizes = [len(levels) for levels in self._levels.values()]
        cells, codes = np.arange(math.prod(sizes)), {}
        maps = np.zeros((len(cells), len(self._products), len(self._columns)))
        for factor, size in zip(reversed(self._levels), reversed(sizes), strict=True):
            cells, codes[factor] = np.divmod(cells, size)
        for j, column in enumerate(self._columns):
            codings = [coding[codes[factor]] for factor, coding in column.codings]
            maps[:, self._products.index(column.numbers), j] = _product([column.scale, *codings])
        return maps


def plain_maps(width: int) -> NDArray[np.float64]:
    """The maps when the features are the constant and then the columns themselves."""
    return np.eye(width + 1)[None, :, 1:]


def _product(parts: list[Any]) -> Any:
    return reduce(np.multiply, parts) if parts else 1.0


def _expand(
    formula: Formula, evaluated: dict[Factor, Evaluated], levels: dict[Factor, pd.Index]
) -> tuple[list[str], list[_Column]]:
    by_text = {factor.text: factor for factor in formula.factors}
    widths = {
        factor.text: len(levels[factor]) - 1 if factor in levels else len(found.values)
        for factor, found in evaluated.items()
    }
    term_widths = {t: math.prod(widths.get(f.expr, 1) for f in t.factors) for t in formula.terms}
    _check_width(sum(term_widths.values()), max(term_widths, key=term_widths.__getitem__))
    stand_ins = {f.text: _stand_in(found, levels.get(f)) for f, found in evaluated.items()}
    spec = _structure(formula, stand_ins)

    def parts(scoped: Any) -> list[tuple[Factor, Any]]:
        factor = by_text[scoped.factor.factor.expr]
        values, metadata = evaluated[factor]
        if factor in levels:
            table = _coding(stand_ins[factor.text], levels[factor], scoped.reduced, spec)
            return [(factor, coding) for coding in table.T]
        return [(factor, k) for k in values if not (scoped.reduced and k == metadata.drop_field)]

    columns = []
    for scoped_term in (each for term in spec.structure for each in term.scoped_terms):
        # The first factor varies fastest.
        for product in itertools.product(*map(parts, reversed(scoped_term.factors))):
            numbers = sorted((p for p in product if p[0] not in levels), key=lambda p: p[0].text)
            codings = tuple(p for p in product if p[0] in levels)
            columns.append(_Column(float(scoped_term.scale), tuple(numbers), codings))
    names = list(spec.column_names)
    if len(set(names)) != len(columns):
        raise InputError(
            "Two of the formula's columns have one name, as when a column holds both 1 and '1'."
            " Give each column's labels one type."
        )
    _check_width(len(names), max(spec.structure, key=lambda term: len(term.columns)).term)
    return names, columns


def _stand_in(found: Evaluated, levels: pd.Index | None) -> Any:
    """One row that formulaic encodes just as it would the factor's real rows."""
    if levels is not None:
        row = pd.Series(pd.Categorical.from_codes([0], levels))
        return C(row) if found.metadata is None else FactorValues(row, found.metadata)
    columns = {key: np.ones(1) for key in found.values}
    if None in columns:
        return columns[None]
    return columns if found.metadata is None else FactorValues(columns, found.metadata)


def _structure(formula: Formula, stand_ins: dict[str, Any]) -> Any:
    def looked_up(factor: Any) -> Any:
        is_known = factor.expr in stand_ins
        return FormulaicFactor(factor.expr, eval_method="lookup") if is_known else factor

    terms = [Term(map(looked_up, term.factors)) for term in formula.terms]
    spec = ModelSpec(SimpleFormula(terms, _ordering="none"), output="numpy", na_action="ignore")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # `_coding` refuses levels that are left out.
            return spec.get_model_matrix(pd.DataFrame(index=[0]), context=stand_ins).model_spec
    except Exception as error:  # Contrasts are the user's own code.
        raise InputError(f"The formula {formula.text!r} cannot be encoded: {error}") from error


def _coding(stand_in: Any, levels: pd.Index, is_reduced: bool, spec: Any) -> NDArray[np.float64]:
    """The factor's columns, with a row for each level."""
    rows = pd.Series(pd.Categorical.from_codes(np.arange(len(levels)), levels))
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            table = stand_in.__formulaic_metadata__.encoder(rows, is_reduced, [], {}, spec)
        except DataMismatchWarning:
            raise InputError(
                f"levels= in the formula must list every label in the data: {list(levels)}."
            ) from None
    return np.asarray(table.__wrapped__, np.float64)


def _check_width(width: int, widest: Any) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"The formula has at least {width:,} columns, most of all in {str(widest)!r}, and the"
            f" limit is {MAX_COLUMNS:,}. Merge labels or leave out interactions."
        )
