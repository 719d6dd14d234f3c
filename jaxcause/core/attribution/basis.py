"""Features for the learners that are linear in their coefficients.

Every term is the product of two factors. A factor is the constant, a column, or one wave of a
column's spline, so a tile's features are two look-ups and no table of all rows is ever built.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import lru_cache
from itertools import combinations, islice
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

WAVES = 8


class Kind(IntEnum):
    CONSTANT = 0
    MAIN = 1
    SQUARE = 2
    PRODUCT = 3
    WAVE = 4
    WAVE_PRODUCT = 5


class Column(NamedTuple):
    """A column's block, its variable (a categorical's indicators share one), and its nature.

    `knots`, increasing quantiles of the column, are given if it has enough values for a spline.
    """

    block: int
    variable: int
    is_binary: bool = False
    knots: NDArray[np.float64] | None = None


class Basis(NamedTuple):
    """Term `j` is `factor[left[j]] * factor[right[j]]`, and involves `blocks[j]`.

    `roughness` scales a term's penalty. `curved` lists the columns with a spline, on `knots`.
    """

    left: NDArray[np.int32]
    right: NDArray[np.int32]
    kind: NDArray[np.int32]
    roughness: NDArray[np.float64]
    blocks: NDArray[np.bool_]
    curved: NDArray[np.int32]
    knots: NDArray[np.float64]

    @property
    def is_unbounded(self) -> NDArray[np.bool_]:
        """Which terms grow with a column that has a spline."""
        return np.isin(self.left, 1 + self.curved) | np.isin(self.right, 1 + self.curved)

    def subset(self, keep: NDArray[np.bool_]) -> "Basis":
        splines = slice(None if (self.kind[keep] >= Kind.WAVE).any() else 0)
        terms: Any = (self.left, self.right, self.kind, self.roughness, self.blocks)
        left, right, kind, roughness, blocks = (field[keep] for field in terms)
        return Basis(
            left, right, kind, roughness, blocks, self.curved[splines], self.knots[splines]
        )

    def restricted(self, sets: NDArray[np.bool_], penalty: NDArray | float = 0.0) -> NDArray:
        """For each set of blocks, `penalty` on its own terms and infinity on the others."""
        return np.where((self.blocks[None] & ~sets[:, None]).any(axis=2), np.inf, penalty)


def expand(basis: Basis, columns: Float[Array, "row column"]) -> Float[Array, "term row"]:
    """The features, a row of the result for each term."""
    factors = [jnp.ones((1, len(columns)), columns.dtype), columns.T]
    if len(basis.curved):
        factors += _waves(columns.T[basis.curved], jnp.asarray(basis.knots, columns.dtype))
    table = jnp.concatenate(factors)
    return table[basis.left] * table[basis.right]


def _waves(
    values: Float[Array, "column row"], knots: Float[Array, "column knot"]
) -> list[Float[Array, "column row"]]:
    """cos(j pi u), where u climbs from 0 to 1 through the knots: bounded however far x strays."""
    middle = (knots[:, 1:, None] + knots[:, :-1, None]) / 2
    width = jnp.maximum(jnp.diff(knots)[..., None], 1e-6)  # Tied knots make a step.
    climbed = jnp.clip((values[:, None] - middle) / width + 0.5, 0, 1).mean(axis=1)
    waves = [jnp.ones_like(values), jnp.cos(jnp.pi * climbed)]
    while len(waves) <= WAVES:
        waves.append(2 * waves[1] * waves[-1] - waves[-2])
    return waves[1:]


def polynomial_basis(columns: Sequence[Column], degree: int) -> Basis:
    """The constant (degree 0), the columns (1), and their squares and pairwise products (2)."""
    return _polynomial_basis(tuple(column[:3] for column in columns), degree)


@lru_cache(maxsize=32)
def _polynomial_basis(described: tuple[tuple[int, int, bool], ...], degree: int) -> Basis:
    columns = [Column(*each) for each in described]
    kinds = [Kind.CONSTANT, Kind.MAIN, Kind.SQUARE, Kind.PRODUCT][: (1, 2, 4)[degree]]
    return _assemble(columns, [term for kind in kinds for term in _terms(columns, kind)])


def polynomial_size(columns: Sequence[Column], degree: int) -> int:
    """The number of terms, without building them."""
    widths = np.bincount([column.variable for column in columns])
    products = (len(columns) ** 2 - int((widths**2).sum())) // 2
    squares = sum(not column.is_binary for column in columns)
    return 1 + (degree >= 1) * len(columns) + (degree >= 2) * (squares + products)


def richest_basis(columns: Sequence[Column], most: int) -> Basis:
    """The linear terms, and as many whole groups of further terms as fit in `most`."""
    terms = [*_terms(columns, Kind.CONSTANT), *_terms(columns, Kind.MAIN)]
    for kind, low, high in _GROUPS if len(terms) < most else ():
        found = (term for term in _terms(columns, kind) if low < term.roughness <= high)
        for group in _by_table(found) if kind == Kind.PRODUCT else [list(islice(found, most))]:
            terms += group if len(terms) + len(group) <= most else []
    return _assemble(columns, terms)


def _by_table(products: Iterator["_Term"]) -> list[list["_Term"]]:
    """Products of numbers as one group, and each crossing with a categorical as its own."""
    groups = defaultdict(list)
    for term in products:
        pair = [factor.column for factor in (term.left, term.right) if factor.column is not None]
        is_table = any(column.is_binary for column in pair)
        groups[tuple(column.variable for column in pair if is_table)].append(term)
    return sorted(groups.values(), key=len)


# A kind of term and a range of roughness, most useful first.
_GROUPS = (
    (Kind.SQUARE, 0, 1),
    (Kind.WAVE, 0, 4**2),
    (Kind.PRODUCT, 0, 1),
    (Kind.WAVE, 4**2, WAVES**2),
    (Kind.WAVE_PRODUCT, 0, 2 * 2**2),
    (Kind.WAVE_PRODUCT, 2 * 2**2, 2 * 4**2),
    (Kind.WAVE_PRODUCT, 2 * 4**2, 2 * 6**2),
)


class _Factor(NamedTuple):
    position: int
    column: Column | None = None
    wave: int = 0


class _Term(NamedTuple):
    left: _Factor
    right: _Factor
    kind: Kind
    roughness: int = 1


def _curved(columns: Sequence[Column]) -> list[int]:
    return [index for index, column in enumerate(columns) if column.knots is not None]


def _terms(columns: Sequence[Column], kind: Kind) -> Iterator[_Term]:
    one = _Factor(0)
    plain = [_Factor(1 + index, column) for index, column in enumerate(columns)]
    curved = _curved(columns) * WAVES
    waves = [
        _Factor(1 + len(columns) + offset, columns[index], 1 + offset * WAVES // len(curved))
        for offset, index in enumerate(curved)
    ]
    if kind == Kind.CONSTANT:
        yield _Term(one, one, kind)
    elif kind == Kind.MAIN:
        yield from (_Term(factor, one, kind) for factor in plain)
    elif kind == Kind.SQUARE:
        pairs = zip(plain, columns, strict=True)
        yield from (_Term(factor, factor, kind) for factor, column in pairs if not column.is_binary)
    elif kind == Kind.WAVE:
        yield from (_Term(factor, one, kind, factor.wave**2) for factor in waves)
    elif kind == Kind.PRODUCT:
        yield from (_Term(a, b, kind) for a, b in combinations(plain, 2) if _are_distinct(a, b))
    else:
        for position, wave in enumerate(waves):
            for other in plain + waves[:position]:
                if _are_distinct(wave, other):
                    yield _Term(wave, other, kind, 2 * (wave.wave * max(other.wave, 1)) ** 2)


def _are_distinct(a: _Factor, b: _Factor) -> bool:
    assert a.column is not None and b.column is not None
    return a.column.variable != b.column.variable


def _assemble(columns: Sequence[Column], terms: Sequence[_Term]) -> Basis:
    blocks = np.zeros((len(terms), 1 + max(column.block for column in columns)), bool)
    for row, term in zip(blocks, terms, strict=True):
        row[[f.column.block for f in (term.left, term.right) if f.column is not None]] = True
    curved = _curved(columns) if any(term.kind >= Kind.WAVE for term in terms) else []
    return Basis(
        left=np.array([term.left.position for term in terms], np.int32),
        right=np.array([term.right.position for term in terms], np.int32),
        kind=np.array([term.kind for term in terms], np.int32),
        roughness=np.array([term.roughness for term in terms], float),
        blocks=blocks,
        curved=np.array(curved, np.int32),
        knots=np.array([columns[index].knots for index in curved], float),
    )
