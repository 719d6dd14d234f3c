"""What "auto" chooses among: a subset of one basis, and a ridge penalty.

A ladder is a list of kinds of term. Its rungs, the fits on its first few kinds, all come from one
factorisation. A penalty is a prior precision, counted in rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.attribution.basis import Kind
from jaxcause.core.attribution.data import Data

# The bounded ladder has no straight term, so one wild value cannot carry a prediction away.
SHRUNKEN, POLYNOMIAL, SPLINE, BOUNDED = range(4)
RUNGS = np.arange(Kind.MAIN, Kind.WAVE_PRODUCT + 1, dtype=np.int32)

_SHAPES = {
    "linear with squares": (POLYNOMIAL, Kind.SQUARE),
    "quadratic": (POLYNOMIAL, Kind.PRODUCT),
    "additive splines": (SPLINE, Kind.WAVE),
    "quadratic with splines": (POLYNOMIAL, Kind.WAVE),
    "interacting splines": (SPLINE, Kind.WAVE_PRODUCT),
    "quadratic with interacting splines": (POLYNOMIAL, Kind.WAVE_PRODUCT),
    "bounded additive splines": (BOUNDED, Kind.WAVE),
    "bounded interacting splines": (BOUNDED, Kind.WAVE_PRODUCT),
}
_SHRINKAGE = 10


class Menu(NamedTuple):
    """The penalty on straight terms, and those that are tried on the others, strongest first."""

    light: float
    strengths: tuple[float, ...]

    @property
    def names(self) -> list[str]:
        """The candidates, simplest first. A pick is a place in this list."""
        return ["linear", "linear with shrinkage", *(n for n in _SHAPES for _ in self.strengths)]

    @property
    def places(self) -> Int[np.ndarray, "3 candidate"]:
        """Each candidate's strength, ladder and rung."""
        rest = [(s, *shape) for shape in _SHAPES.values() for s in range(len(self.strengths))]
        places = np.array([(0, POLYNOMIAL, Kind.MAIN), (0, SHRUNKEN, Kind.MAIN), *rest], np.int32)
        return (places - np.array([0, 0, RUNGS[0]], np.int32)).T

    def saturated(self, columns: Int[np.ndarray, " set"]) -> Int[np.ndarray, " set"]:
        """The freest candidate for sets of this many categorical columns."""
        names = ["linear", "quadratic", "quadratic with splines"]
        last = {name: pick for pick, name in enumerate(self.names)}
        return np.array([last[name] for name in names], np.int32)[np.clip(columns, 1, 3) - 1]

    def ladders(self, data: Data) -> Float[Array, "strength ladder term"]:
        assert data.tuning is not None
        terms, dtype = data.dictionary, data.tiles.columns.dtype
        kind, curved = terms.basis.kind, np.outer(self.strengths, terms.roughness)
        polynomial = np.where(kind > Kind.MAIN, curved, self.light * (kind == Kind.MAIN))
        spline = np.where(np.isin(kind, (Kind.SQUARE, Kind.PRODUCT)), np.inf, polynomial)
        shrunken = np.where(kind > Kind.MAIN, np.inf, _SHRINKAGE * (kind == Kind.MAIN)) + 0 * curved
        table = np.stack([shrunken, polynomial, spline, spline], axis=1).astype(dtype)
        is_barred = (np.arange(4) == BOUNDED)[:, None] & data.tuning.is_unbounded[None]
        return jnp.where((data.tuning.is_admitted[None] & ~is_barred)[None], table, jnp.inf)

    def is_distinct(self, kinds: Int[np.ndarray, " term"]) -> Bool[np.ndarray, "strength ladder"]:
        """Which ladders can offer something new on a basis with these kinds of term."""
        is_first = np.arange(len(self.strengths))[:, None] == 0
        has_waves = kinds.max() >= Kind.WAVE
        is_curved = np.array([[False, kinds.max() > Kind.MAIN, has_waves, has_waves]])
        return is_curved | is_first & (np.arange(4) <= POLYNOMIAL)

    def penalties(
        self, data: Data, sets: Bool[np.ndarray, "set block"], picks: Int[Array, " set"]
    ) -> Float[Array, "set term"]:
        basis = data.dictionary.basis
        strength, ladder, rung = jnp.asarray(self.places)[:, picks]
        is_used = basis.is_within(sets) & (basis.kind[None] <= RUNGS[0] + rung[:, None])
        return jnp.where(is_used, self.ladders(data)[strength, ladder], jnp.inf)


REGRESSORS = Menu(1e-3, (300, 10, 0.3, 0.003))
CLASSIFIERS = Menu(0.1, (100, 10, 1))
