"""Standardised columns, and the terms of a linear or quadratic model."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcause.core.checks import SettingError
from jaxcause.core.learners.rows import Column, Features, ratio_or_zero
from jaxcause.core.products import polynomial

MAX_TERMS = 5_000


class Scaling(NamedTuple):
    """A column becomes (column - centre) * factor. A constant column has a factor of 0."""

    centre: Float[Array, " feature"]
    factor: Float[Array, " feature"]

    def apply(self, features: Features) -> Features:
        return (features - self.centre[None]) * self.factor[None]


class Basis(NamedTuple):
    """Makes an intercept and standardised terms: the columns, then any products of them."""

    factors: Scaling | None  # of the columns before they are multiplied; None at degree 1
    terms: Scaling

    def apply(self, features: Features) -> Float[Array, "row term"]:
        if self.factors is not None:
            features = _with_products(self.factors.apply(features))
        return jnp.pad(self.terms.apply(features), ((0, 0), (1, 0)), constant_values=1)


def fit_scaling(features: Features, shares: Column) -> Scaling:
    # Measured from one of its own values, a constant column is exactly zero.
    origin = features[jnp.argmax(shares > 0)]
    moved = features - origin[None]
    offset = shares @ moved
    spread = jnp.sqrt(shares @ (moved - offset[None]) ** 2)
    is_varying = spread > 4 * jnp.finfo(features.dtype).eps * jnp.abs(origin)
    return Scaling(origin + offset, ratio_or_zero(1.0, jnp.where(is_varying, spread, 0)))


def fit_basis(features: Features, shares: Column, degree: int) -> Basis:
    width = features.shape[1]
    terms = width if degree == 1 else width * (width + 3) // 2
    if terms > MAX_TERMS:
        raise SettingError(
            f"{width:,} columns at degree {degree} make {terms:,} terms, and the limit is "
            f"{MAX_TERMS:,}. Use fewer columns or levels, a lower degree, or boosting."
        )
    if degree == 1:
        return Basis(None, fit_scaling(features, shares))

    # Two-valued columns become 0/1, so that their products mark cells and an empty cell is a
    # column of zeros. Their squares would repeat them.
    is_unused = (shares == 0)[:, None]
    low = jnp.where(is_unused, jnp.inf, features).min(axis=0)
    high = jnp.where(is_unused, -jnp.inf, features).max(axis=0)
    is_extreme = (features == low[None]) | (features == high[None])
    is_binary = (is_unused | is_extreme).all(axis=0) & (low < high)
    standard = fit_scaling(features, shares)
    factors = Scaling(
        jnp.where(is_binary, low, standard.centre),
        jnp.where(is_binary & (standard.factor > 0), 1 / (high - low), standard.factor),
    )
    centre, factor = fit_scaling(_with_products(factors.apply(features)), shares)
    left, right = (factor[1:] for factor in polynomial(width, 2))
    is_repeat = is_binary[right - 1] & (left == right)
    return Basis(factors, Scaling(centre, jnp.where(is_repeat, 0, factor)))


def _with_products(columns: Features) -> Float[Array, "row term"]:
    return polynomial(columns.shape[1], 2).expand(columns)[1:].T
