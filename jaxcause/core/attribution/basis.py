"""The terms of the learners that are linear in their coefficients.

Every term is the product of two factors. A factor is the constant, an encoded column, or one wave
of a column's spline, so a tile's features are two look-ups and no table of all rows is built.
"""

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from jaxcause.core.attribution.columns import encoded_origins
from jaxcause.core.attribution.structure import Model
from jaxcause.core.checks import SettingError
from jaxcause.core.device import working_sizes
from jaxcause.core.products import Products, polynomial

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
MAX_TERMS = 2500
MAX_STORED = 2**28
MOST_WAVES = 8

_ROWS_A_TERM = 4
_ALWAYS_AFFORDED, _MOST_AFFORDED = 30, 300
ROWS_FOR_ANY_TERM = _ROWS_A_TERM * _MOST_AFFORDED


class Kind(IntEnum):
    CONSTANT = 0
    MAIN = 1
    SQUARE = 2
    PRODUCT = 3
    WAVE = 4
    WAVE_PRODUCT = 5


class Basis(NamedTuple):
    """Terms in the order of their kinds, and the blocks that each involves."""

    products: Products
    kind: Int[np.ndarray | Array, " term"]
    blocks: Bool[np.ndarray | Array, "term block"]

    def take(self, terms: Any) -> "Basis":
        left, right, kind, blocks = (
            jnp.asarray(field)[terms] for field in (*self.products, self.kind, self.blocks)
        )
        return Basis(Products(left, right), kind, blocks)

    def is_within(self, sets: NDArray[np.bool_]) -> Bool[np.ndarray, "set term"]:
        return ~(np.asarray(self.blocks)[None] & ~sets[:, None]).any(axis=2)

    def restricted(self, sets: NDArray[np.bool_]) -> Float[np.ndarray, "set term"]:
        """For each set of blocks, no penalty on its own terms and infinity on the others."""
        return np.where(self.is_within(sets), 0, np.inf)


class Dictionary(NamedTuple):
    """The basis that "auto" chooses from, whose factors include `waves` waves of each number.

    `roughness` scales a term's penalty, and a term is admitted from `least_rows` rows on. The
    next two mark the numbers that a term holds as they are, and through a wave. Where all columns
    are categories, the waves' place is taken by the `cells` of the first three or more.
    """

    basis: Basis
    waves: int
    roughness: Float[np.ndarray, " term"]
    least_rows: Int[np.ndarray, " term"]
    is_straight: Bool[np.ndarray, "term column"]
    is_waved: Bool[np.ndarray, "term column"]
    cells: tuple[int, ...] = ()

    @property
    def sizes(self) -> list[int]:
        """The numbers of terms that fits are compiled for. Most choices need few."""
        terms, linear = len(self.roughness), int(np.sum(self.basis.kind <= Kind.MAIN))
        return working_sizes(terms, max(linear, int(0.4 * terms)) if terms > 48 else terms)


class _Factors(NamedTuple):
    """Each factor's column (-1 for the constant), its wave (0 for none), and if it is a number."""

    column: NDArray[np.intp]
    wave: NDArray[np.intp]
    is_number: NDArray[np.bool_]

    @classmethod
    def of(cls, model: Model, waves: int = 0) -> "_Factors":
        origin, numbers = encoded_origins(model.levels), np.flatnonzero(np.equal(model.levels, 0))
        column = np.concatenate([[-1], origin, np.tile(numbers, waves)])
        wave = np.pad(np.repeat(1 + np.arange(waves), len(numbers)), (1 + len(origin), 0))
        return cls(column, wave, np.isin(column, numbers))

    def pairs(self, degree: int) -> tuple[Products, NDArray[np.intp]]:
        """The products that add something, and their kinds."""
        left, right = polynomial(len(self.column) - 1, degree)
        is_wave = self.wave[right] > 0
        kind = np.select(
            [right == 0, is_wave & (left == 0), is_wave, left == 0, left == right],
            [Kind.CONSTANT, Kind.WAVE, Kind.WAVE_PRODUCT, Kind.MAIN, Kind.SQUARE],
            Kind.PRODUCT,
        )
        is_new = (left == 0) | (self.column[left] != self.column[right])
        is_new |= (kind == Kind.SQUARE) & self.is_number[left]
        return Products(left[is_new], right[is_new]), kind[is_new]


def check_size(model: Model, name: str, folds: int) -> None:
    """Refuse a basis that is too large, without building it."""
    widths, degree = np.bincount(encoded_origins(model.levels)), DEGREES.get(name, 1)
    products = (widths.sum() ** 2 - widths @ widths) // 2 + model.levels.count(0)
    size = int(1 + (degree >= 1) * widths.sum() + (degree >= 2) * products)
    if size > MAX_TERMS or 2 * folds * (len(model.parents) - 1) * size**2 > MAX_STORED:
        raise SettingError(
            f"A {name} learner on these causes has {size:,} terms, too many to fit. Use 'linear',"
            " 'lasso' or 'boosting', fewer folds, or merge labels."
        )


def polynomial_basis(model: Model, degree: int) -> Basis:
    factors = _Factors.of(model)
    products, kind = factors.pairs(degree)
    return _basis(model, factors, products, kind, np.argsort(kind, kind="stable"))


@lru_cache(maxsize=32)
def dictionary(model: Model, rows: int) -> Dictionary:
    """The linear terms, and as many whole groups of further terms as stay quick on `rows` rows."""
    blocks, linear = len(model.parents) - 1, 1 + len(encoded_origins(model.levels))
    affordable = min((1e8 / blocks) ** (1 / 3), (4e9 / (rows * blocks)) ** 0.5, _MOST_AFFORDED)
    most = max(_ALWAYS_AFFORDED, affordable)
    factors = _Factors.of(model, MOST_WAVES * (linear < most))
    products, kind = factors.pairs(1 + (linear < most))
    order = np.maximum(factors.wave[products.left], 1) * np.maximum(factors.wave[products.right], 1)

    count, least_rows = linear, np.where(kind <= Kind.MAIN, 0, np.inf)
    for group in _groups(factors, products, kind, order):
        if count + len(group) <= most:
            count += len(group)
            least_rows[group] = _ROWS_A_TERM * count * (count > _ALWAYS_AFFORDED)
    terms = np.flatnonzero(least_rows <= rows)
    terms = terms[np.argsort(kind[terms], kind="stable")]
    both = np.stack(products)[:, terms]
    holds = factors.column[both][..., None] == np.arange(len(model.levels))
    holds &= factors.is_number[both][..., None]
    is_wave = factors.wave[both][..., None] > 0
    found = Dictionary(
        _basis(model, factors, products, kind, terms),
        waves=int(factors.wave[both].max()),
        roughness=(order**2 * np.where(kind == Kind.WAVE_PRODUCT, 2.0, 1.0))[terms],
        least_rows=least_rows[terms].astype(np.int32),
        is_straight=(holds & ~is_wave).any(axis=0),
        is_waved=(holds & is_wave).any(axis=0),
    )
    return found if 0 in model.levels else _with_cells(found, model, most, rows)


def dictionary_within(
    model: Model, blocks: Sequence[int], rows: int
) -> tuple[Basis, Int[np.ndarray, " term"]]:
    """The terms that these blocks would have on their own, and the `least_rows` of each.

    Their factors are those of the whole model with all its waves.
    """
    columns = np.flatnonzero(np.isin(model.blocks, blocks))
    if not len(columns):
        zero = np.zeros(1, np.int32)
        return Basis(Products(zero, zero), zero, np.ones((1, 1), bool)), zero
    levels = tuple(np.take(model.levels, columns).tolist())
    own = dictionary(
        Model(tuple(range(len(levels))), (0,) * len(levels), levels, ((), (0,)), (0, 1), 2),
        max(rows, ROWS_FOR_ANY_TERM),
    )
    places = np.flatnonzero(np.isin(_Factors.of(model, MOST_WAVES).column, [-1, *columns]))
    terms = own.basis.products.right < len(places)  # Cells have no factor there.
    left, right, kind, blocks = (each[terms] for each in jax.tree.leaves(own.basis))
    return Basis(Products(places[left], places[right]), kind, blocks), own.least_rows[terms]


def _with_cells(terms: Dictionary, model: Model, most: float, rows: int) -> Dictionary:
    """Products of two columns saturate no more than two."""
    factor = 1 + len(encoded_origins(model.levels))
    for width in range(3, len(model.levels) + 1):
        added = math.prod(model.levels[:width])
        count = len(terms.roughness) + added
        if count > min(most, rows / _ROWS_A_TERM):
            break
        blocks = np.isin(np.arange(len(model.parents) - 1), model.blocks[:width])
        cells = np.zeros(added, np.int32), factor + np.arange(added, dtype=np.int32)
        basis = Basis(Products(*cells), cells[0] + np.int32(Kind.WAVE), np.tile(blocks, (added, 1)))
        terms = Dictionary(
            jax.tree.map(lambda *both: np.concatenate(both), terms.basis, basis),
            0,
            np.pad(terms.roughness, (0, added), constant_values=1),
            np.pad(terms.least_rows, (0, added), constant_values=_ROWS_A_TERM * count),
            np.pad(terms.is_straight, ((0, added), (0, 0))),
            np.pad(terms.is_waved, ((0, added), (0, 0))),
            cells=(*terms.cells, width),
        )
        factor += added
    return terms


def _groups(
    factors: _Factors, products: Products, kind: NDArray[np.intp], order: NDArray[np.intp]
) -> Iterator[NDArray[np.intp]]:
    """The terms that come in together, most useful first. `order` multiplies a term's waves."""
    yield np.flatnonzero(kind == Kind.SQUARE)
    yield np.flatnonzero((kind == Kind.WAVE) & (order <= 4))
    # Products of numbers are one group, and each crossing with a categorical is its own.
    (crossed,) = np.nonzero(kind == Kind.PRODUCT)
    both = np.stack(products)[:, crossed]
    table = np.where(factors.is_number[both].all(axis=0), -1, factors.column[both])
    _, which, sizes = np.unique(table, axis=1, return_inverse=True, return_counts=True)
    yield from (crossed[which.ravel() == each] for each in np.argsort(sizes, kind="stable"))
    yield np.flatnonzero((kind == Kind.WAVE) & (order > 4))
    for highest in (2, 4, 6):
        yield np.flatnonzero(
            (kind == Kind.WAVE_PRODUCT) & (highest - 2 < order) & (order <= highest)
        )


def _basis(
    model: Model, factors: _Factors, products: Products, kind: NDArray, terms: NDArray[np.intp]
) -> Basis:
    both = np.stack(products)[:, terms].astype(np.int32)
    block = np.append(model.blocks, -1)[factors.column[both]]
    blocks = (block[..., None] == np.arange(len(model.parents) - 1)).any(axis=0)
    return Basis(Products(*both), kind[terms].astype(np.int32), blocks)
