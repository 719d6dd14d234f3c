"""Baseline and delta vectors: the one mechanism behind every question.

A question is a linear combination of baselines. The functions that form combinations use array
methods only, so on NumPy arrays they compile nothing.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxcause.core.device import jit
from jaxcause.core.effects import design as sums
from jaxcause.core.effects.design import Design, Maps, PerColumn, PerRow, Square, tolerance
from jaxcause.core.effects.families import INVERSE_LINKS
from jaxcause.core.effects.support import Evidence
from jaxcause.core.effects.units import Units


class Contrast(NamedTuple):
    """Quantities and their gradients in the coefficients. In a linear model, value = vector'b.

    `size` is the length of the vectors that went into one, against which rounding is judged.
    """

    value: Float[Array, " *which"]
    vector: Float[Array, "*which column"]
    size: Float[Array, " *which"]

    def pick(self, index: Any) -> "Contrast":
        return Contrast(self.value[index], self.vector[index], self.size[index])

    def flat(self) -> "Contrast":
        vectors = self.vector.reshape(-1, self.vector.shape[-1])
        return Contrast(self.value.ravel(), vectors, self.size.ravel())

    def times(self, factor: Any) -> "Contrast":
        return Contrast(
            self.value * factor, self.vector * factor[..., None], self.size * abs(factor)
        )

    def withheld(self, is_lost: Any) -> "Contrast":
        """NaN for the values and vectors where `is_lost`."""
        factor = self.value.__array_namespace__().where(is_lost, math.nan, 1)
        return self.times(factor)._replace(size=self.size)

    def minus(self, other: "Contrast") -> "Contrast":
        return Contrast(
            self.value - other.value, self.vector - other.vector, self.size + other.size
        )


class Uncertainty(NamedTuple):
    """What the data leave open about one outcome's coefficients.

    A vector is identified if it is orthogonal to the columns of `unseen`, the directions about
    which the data are silent, and of `diverging`, those in which separated data have no optimum.
    Vectors may go on past the coefficients, with the further sources of noise that `widen` adds.
    `units` and `evidence` show how far a sandwich can be trusted, and may replace `df`.
    """

    covariance: Square
    unseen: Square
    diverging: Square | None = None
    df: Float[Array, ""] | float = math.inf
    num_rows: Float[Array, ""] | float = math.nan
    units: Units | None = None
    evidence: Evidence | None = None


class Part(NamedTuple):
    """Some rows, with the treatment set to one arm. Rows of weight zero are not averaged.

    With a `tangent`, the features' derivative in a dose, it is the prediction's that is averaged.
    """

    design: Design
    offset: Float[Array, "*outcome row"]
    weights: PerRow
    groups: Int[Array, " row"]
    tangent: Float[Array, "feature row"] | None = None


@jit(static_argnames="link", donate_argnames="totals")
def add_baselines(
    totals: Float[Array, "outcome group total"],
    part: Part,
    maps: Maps,
    coefficients: Float[Array, "outcome column"],
    link: str,
) -> Float[Array, "outcome group total"]:
    """Add rows to each group's totals.

    The totals are the weighted sums of the prediction's gradient, of the prediction, and of 1.
    For the identity link the second holds only the offset, since the rest is the first times b.
    """
    longer_maps = jax.vmap(block_diag, (0, None))(maps, jnp.eye(2, dtype=maps.dtype))

    design, _, weights, groups, tangent = part

    def for_outcome(total: Array, coefficients: PerColumn, offset: PerRow) -> Array:
        used = None if link == "identity" else coefficients
        mean, by_level, by_tangent = row_means(part._replace(offset=offset), maps, used, link)
        gradient = design.features * (weights * by_level)[None]
        if tangent is not None:
            gradient += tangent * (weights * by_tangent)[None]
        features = jnp.concatenate([gradient, (weights * mean)[None], weights[None]])
        return sums.add_to_groups(total, Design(features, design.cells), longer_maps, groups)

    offsets = jnp.broadcast_to(part.offset, (len(totals), len(weights)))
    return jax.vmap(for_outcome)(totals, coefficients, offsets)


def row_means(
    part: Part, maps: Maps, coefficients: PerColumn | None, link: str
) -> tuple[PerRow, PerRow, PerRow]:
    """What is averaged of each row, and its derivatives in the predictor and in its tangent."""

    def linear(features: Array) -> PerRow:
        if coefficients is None:
            return jnp.zeros_like(part.weights)
        return sums.predict(Design(features, part.design.cells), maps, coefficients)

    def with_slope(predictor: PerRow) -> tuple[PerRow, PerRow]:
        return jax.jvp(INVERSE_LINKS[link], (predictor,), (jnp.ones_like(predictor),))

    predictor = jnp.where(part.weights > 0, linear(part.design.features) + part.offset, 1)
    (mean, slope), (_, bend) = jax.jvp(with_slope, (predictor,), (jnp.ones_like(predictor),))
    if part.tangent is None:
        return mean, slope, 0 * slope
    change = linear(part.tangent)
    return slope * change, bend * change, slope


def baselines_from(
    totals: Float[Array, "arm group total"], coefficients: PerColumn, link: str
) -> Contrast:
    """Each arm's mean outcome in each group, from one outcome's totals."""
    vector, value = totals[..., :-2] / totals[..., -1:], totals[..., -2] / totals[..., -1]
    if link == "identity":
        value = value + vector @ coefficients
    size = ((vector**2).sum(-1) ** 0.5).max(0, keepdims=True).repeat(len(totals), 0)
    return Contrast(value, vector, size)


def compare(means: Contrast, arms: Any, groups: Any, control: int = 0) -> tuple[Contrast, Contrast]:
    """The effect of each of `arms` in its one of `groups`, and the control's mean there."""
    base = means.pick((0 * arms + control, groups))
    return means.pick((arms, groups)).minus(base), base


def on_rest(means: Contrast, weights: Float[Array, " group"]) -> Contrast:
    """For each group, the mean on all other rows, given axes of arm and group."""
    shares = (weights / weights.sum())[None, :]
    parts = means.times(shares)
    overall = Contrast(*(field.sum(1, keepdims=True) for field in parts))
    return overall.minus(parts).times(1 / (1 - shares))


def against_rest(effects: Contrast, weights: Float[Array, " group"]) -> Contrast:
    """Each group's effect less the effect on all other rows."""
    return effects.minus(on_rest(effects, weights))


def cumulative(effects: Contrast) -> Contrast:
    """Running sums over the groups, given axes of arm and group."""
    return Contrast(*(field.cumsum(1) for field in effects))


def identified(contrast: Contrast, uncertainty: Uncertainty) -> Contrast:
    """NaN where the data do not determine the value, and exact zeros where all is rounding."""
    value, vector, size = contrast
    vector = vector[..., : len(uncertainty.unseen)]
    is_lost = jnp.isnan(value)
    is_lost |= abs(vector @ uncertainty.unseen).max(-1) > tolerance(vector, 0.5) * size
    if uncertainty.diverging is not None:
        is_lost |= abs(vector @ uncertainty.diverging).max(-1) > tolerance(vector, 0.3) * size
    is_real = (vector**2).sum(-1) ** 0.5 > tolerance(vector, 0.65) * size
    kept = contrast.times(is_real.astype(value.dtype))
    value = jnp.where(kept.value == 0, 0, kept.value)  # Never -0.
    return Contrast(value, kept.vector, size).withheld(is_lost)


def covary(left: Contrast, right: Contrast, covariance: Square) -> Float[Array, " *which"]:
    """D'VB, for each pair of vectors."""
    return (left.vector @ covariance * right.vector).sum(-1)


def std_error(contrast: Contrast, covariance: Square) -> Float[Array, " *which"]:
    return abs(covary(contrast, contrast, covariance)) ** 0.5


def joint_covariance(contrast: Contrast, covariance: Square) -> Float[Array, "which which"]:
    return contrast.vector @ covariance @ contrast.vector.mT
