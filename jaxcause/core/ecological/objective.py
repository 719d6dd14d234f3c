"""The approximate log-likelihood of one margin given the other, with its derivatives.

Given a group's row counts W, its column counts V are a sum of multinomials, with mean W A and
covariance sum_x W_x (diag(a_x) - a_x a_x'). We take V as Student's t with those moments. The
covariance depends on A, so the scatter of the groups informs the fit as well as their trend.
Counts with a fixed sum vary only in a plane, and "axis" below is a coordinate in that plane.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcause.core.device import add_up
from jaxcause.core.ecological.directions import Direction, Tuning
from jaxcause.core.ecological.groups import invert, sum_groups
from jaxcause.core.ecological.margins import PerGroup, Table, divide

# Added to each variance, in people squared: one stray member must not look impossible.
_VARIANCE_FLOOR = 0.05


class Expansion(NamedTuple):
    """A function's value, gradient and expected curvature (with the sign that is positive)."""

    value: Float[Array, ""]
    gradient: Array
    information: Array


class _Member(NamedTuple):
    """The mean and covariance of one member of each row."""

    mean: Float[Array, "row axis"]
    covariance: Float[Array, "row axis axis"]

    def precision(
        self, given: Float[Array, "row group"]
    ) -> tuple[Float[Array, "axis axis group"], PerGroup]:
        """The inverse and the log-determinant of each group's covariance."""
        floor = _VARIANCE_FLOOR * jnp.eye(self.mean.shape[1], dtype=given.dtype)
        return invert(add_up(self.covariance[..., None] * given[:, None, None]) + floor[..., None])


class _Sums(NamedTuple):
    value: Float[Array, ""]
    mean_score: Float[Array, "axis row"]
    covariance_score: Float[Array, "axis axis row"]
    mean_information: Float[Array, "axis axis row row"]
    share_products: Float[Array, "row row"]


def conditional_likelihood(
    logits: Table,
    is_live: Bool[Array, "row column"],
    direction: Direction,
    tuning: Tuning,
) -> Expansion:
    """The weighted log-likelihood of one direction, expanded in the logits of A."""
    a = jax.nn.softmax(logits, axis=1, where=is_live)
    mean = add_up(a.T[:, :, None] * direction.plane[:, None])
    centred = direction.plane[None] - mean[:, None]
    # The derivatives of a member's mean and covariance in the logits of their row.
    slope = a[:, :, None] * centred
    squares = slope[..., None] * centred[:, :, None]
    member = _Member(mean, squares.sum(axis=1))
    skew = squares - a[:, :, None, None] * member.covariance[:, None]

    power = tuning.degrees_of_freedom + is_live.any(axis=0).sum(dtype=a.dtype) - 1
    arrays = tuple(each for each in direction.groups if each is not None)
    sums: _Sums = sum_groups(partial(_block_sums, member, power, tuning), arrays, a.size)
    # The chain rule, first to the probabilities and then through the softmax.
    bend = jnp.moveaxis(sums.covariance_score, 2, 1)
    pull = (
        sums.mean_score.T[:, None]
        + add_up(bend[:, :, None] * jnp.moveaxis(centred, 2, 0)[..., None]) / 2
    )
    gradient = add_up(jnp.moveaxis(slope * pull, 2, 0))
    gradient -= a * add_up(gradient.T)[:, None]

    of_mean = jnp.einsum("xay,yzxu,ubz->xaub", slope, sums.mean_information, slope)
    # The covariance's information is taken at the average group. That sets the length of a
    # step and not where the steps end.
    given, weights = direction.groups.given, direction.groups.weights
    average = divide(given @ weights, weights.sum())
    turned = skew @ member.precision(average[:, None])[0][..., 0] * average.sum()
    of_covariance = jnp.einsum("xayz,ubzy->xaub", turned, turned)
    information = of_mean + of_covariance * sums.share_products[:, None, :, None] / 2
    return Expansion(sums.value, gradient, information)


def _block_sums(
    member: _Member,
    power: Float[Array, ""],
    tuning: Tuning,
    given: Float[Array, "row group"],
    target: Float[Array, "axis group"],
    weights: PerGroup,
    kept: PerGroup,
    extra_variance: PerGroup,
    adjusted: Float[Array, "row group"] | None = None,
) -> _Sums:
    precision, log_determinant = member.precision(given)
    design = given if adjusted is None else adjusted
    residual = target - tuning.trend * add_up(member.mean[:, :, None] * design[:, None])
    whitened = add_up(precision * residual[:, None])
    inflation, freedom = 1 + extra_variance, tuning.degrees_of_freedom
    distance = add_up(whitened * residual) / inflation
    trust = weights * power / (freedom + distance) / inflation

    surprise = trust[None, None] * whitened[None] * whitened[:, None]
    surprise -= (weights * kept)[None, None] * precision
    # With the groups last on the left and first on the right, a product needs no transpose.
    members = design.T
    pairs = members[:, :, None] * members[:, None]
    return _Sums(
        -weights @ (kept * log_determinant + power * jnp.log(1 + distance / freedom)) / 2,
        tuning.trend * (whitened * trust[None]) @ members,
        surprise @ given.T,
        tuning.trend**2 * jnp.tensordot(precision * trust[None, None], pairs, 1),
        jnp.tensordot(divide(weights, add_up(given) ** 2), pairs, 1),
    )
