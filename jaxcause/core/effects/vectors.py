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
    """

    covariance: Square
    unseen: Square
    diverging: Square | None = None


@jit(static_argnames="link", donate_argnames="totals")
def add_baselines(
    totals: Float[Array, "outcome group total"],
    design: Design,
    maps: Maps,
    coefficients: Float[Array, "outcome column"],
    offset: PerRow,
    weights: PerRow,
    groups: Int[Array, " row"],
    link: str,
) -> Float[Array, "outcome group total"]:
    """Add rows, whose treatment is set to one arm, to each group's totals.

    The totals are the weighted sums of the prediction's gradient, of the prediction, and of 1.
    For the identity link the second holds only the offset, since the rest is the first times b.
    """
    longer_maps = jax.vmap(block_diag, (0, None))(maps, jnp.eye(2, dtype=maps.dtype))

    def for_outcome(total: Array, coefficients: PerColumn) -> Array:
        mean, slope = offset, jnp.ones_like(offset)
        if link != "identity":
            predictor = jnp.where(weights > 0, sums.predict(design, maps, coefficients) + offset, 1)
            mean, slope = jax.jvp(INVERSE_LINKS[link], (predictor,), (slope,))
        parts = [design.features * (weights * slope)[None], (weights * mean)[None], weights[None]]
        return sums.add_to_groups(
            total, Design(jnp.concatenate(parts), design.cells), longer_maps, groups
        )

    return jax.vmap(for_outcome)(totals, coefficients)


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


def against_rest(effects: Contrast, weights: Float[Array, " group"]) -> Contrast:
    """Each group's effect less the effect on all other rows, given axes of arm and group."""
    shares = (weights / weights.sum())[None, :]
    parts = effects.times(shares)
    overall = Contrast(*(field.sum(1, keepdims=True) for field in parts))
    return effects.minus(overall.minus(parts).times(1 / (1 - shares)))


def cumulative(effects: Contrast) -> Contrast:
    """Running sums over the groups, given axes of arm and group."""
    return Contrast(*(field.cumsum(1) for field in effects))


def identified(contrast: Contrast, uncertainty: Uncertainty) -> Contrast:
    """NaN where the data do not determine the value, and exact zeros where all is rounding."""
    value, vector, size = contrast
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
