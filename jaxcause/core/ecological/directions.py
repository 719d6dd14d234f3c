"""What a plain regression of each margin on the other prepares for the likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcause.core.blocks import map_blocks
from jaxcause.core.device import add_up, block_size
from jaxcause.core.ecological.margins import Columns, PerGroup, Rows, divide
from jaxcause.core.gram import factorise

Given = Float[Array, "row group"]
Seen = Float[Array, "column group"]


class Tuning(NamedTuple):
    """The constants of the likelihood estimator. docs/ecological.md says how they were chosen."""

    trend: float = 0.6  # How much of a departure from the regression counts as a residual.
    half_weight_size: float = 1000.0  # The size at which a group has half a small group's weight.
    double_variance_size: float = 8000.0  # The size at which the multinomial variance is doubled.
    usual_misfit: float = 2.0  # The mean chi-square beyond which the variance is raised further.
    degrees_of_freedom: float = 10.0
    pseudo_count: float = 0.6  # The Dirichlet prior's count in each cell.
    affinity_sd: float = 1.5  # The prior's spread of log odds above independence,
    aversion_sd: float = 0.5  # and below it.


class Groups(NamedTuple):
    """One margin, `given`, and what is to be explained by it.

    A group's residual at A is `target - trend * given A`: its scatter about the regression, plus
    `trend` times the regression's departure from A. The regression is biased wherever behaviour
    varies with a group's make-up, and its scatter much less so. `kept` is the share of the
    variance that such a residual has. `extra_variance` is in units of the multinomial one.
    """

    given: Float[Array, "row group"]
    target: Float[Array, "axis group"]
    weights: PerGroup
    kept: PerGroup
    extra_variance: PerGroup


class Direction(NamedTuple):
    """The groups, and the axes of their targets."""

    groups: Groups
    plane: Float[Array, "column axis"]

    @classmethod
    def of(
        cls, given: Given, target: Seen, is_live: Bool[Array, " column"], *per_group: PerGroup
    ) -> "Direction":
        # A reflection takes the live columns' sum to the last axis, which is left out.
        mirror = (is_live / jnp.sqrt(is_live.sum(dtype=given.dtype))).at[-1].add(1)
        identity = jnp.eye(len(mirror), dtype=given.dtype)
        plane = (identity - jnp.outer(mirror, mirror) / mirror[-1])[:, :-1]
        return cls(Groups(given, add_up(plane[:, :, None] * target[:, None]), *per_group), plane)


class _Regression(NamedTuple):
    """`misfit` is the mean chi-square of the residuals, once the slopes are made probabilities."""

    fitted: Seen
    leverage: PerGroup
    misfit: Float[Array, ""]


def each_direction(
    function: Callable[..., Any], forward: tuple, backward: tuple
) -> tuple[Any, Any]:
    """`function(*forward)` and `function(*backward)`, compiled once if their shapes agree."""
    if jax.tree.map(jnp.shape, forward) != jax.tree.map(jnp.shape, backward):
        return function(*forward), function(*backward)
    stacked = jax.tree.map(lambda *pair: jnp.stack(pair), forward, backward)
    found = map_blocks(lambda arguments: function(*arguments), stacked, block_size(2, 0, cpu=1))
    return jax.tree.map(lambda x: x[0], found), jax.tree.map(lambda x: x[1], found)


def directions(
    rows: Rows, columns: Columns, multiplicity: PerGroup, tuning: Tuning
) -> tuple[Direction, Direction]:
    """Columns given rows, and rows given columns. The one that fits better gets more weight."""
    sizes = rows.sum(axis=1)
    # Where all groups are large, their weights must not all vanish and leave only the prior.
    half = jnp.maximum(tuning.half_weight_size, sizes.sum() / jnp.sum(sizes > 0))
    weights = multiplicity * (sizes > 0) / (1 + sizes / half)
    ahead, back = (rows.T, columns.T), (columns.T, rows.T)
    forward, backward = each_direction(partial(_regress, sizes, weights), ahead, back)
    excess = jnp.minimum(forward.misfit, backward.misfit) - tuning.usual_misfit
    per_member = jnp.maximum(
        1 / tuning.double_variance_size, excess * weights.sum() / (weights @ sizes)
    )

    def direction(given: Given, seen: Seen, own: _Regression, other: _Regression) -> Direction:
        return Direction.of(
            given,
            seen - (1 - tuning.trend) * own.fitted,
            seen.any(axis=1),
            2 * weights / (1 + (own.misfit / other.misfit) ** 2),
            1 - (1 - tuning.trend**2) * own.leverage,
            per_member * sizes,
        )

    return direction(*ahead, forward, backward), direction(*back, backward, forward)


def _regress(sizes: PerGroup, weights: PerGroup, given: Given, seen: Seen) -> _Regression:
    def applied(coefficients: Float[Array, "row other"]) -> Float[Array, "other group"]:
        return add_up(coefficients[:, :, None] * given[:, None])

    precision = divide(weights, sizes)
    products = (given * precision[None]) @ jnp.concatenate([given, seen]).T
    gram, moments = jnp.split(products, [len(given)], axis=1)
    ridge = 100 * jnp.finfo(gram.dtype).eps * jnp.diag(gram) + (jnp.diag(gram) == 0)
    inverse = factorise(gram, diagonal=ridge).inverse()
    slopes = add_up(inverse[:, :, None] * moments[:, None])
    leverage = jnp.clip(precision * add_up(applied(inverse) * given), 0, 1)

    allowed = jnp.maximum(slopes, 0)
    residuals = seen - applied(divide(allowed, add_up(allowed.T)[:, None]))
    residuals -= jnp.outer(residuals @ weights / (weights @ sizes), sizes)
    shares = seen.sum(axis=1) / sizes.sum()
    misfit = add_up(divide(residuals**2, shares[:, None])) @ precision / weights.sum()
    misfit /= jnp.maximum(jnp.sum(shares > 0) - 1, 1)
    # The constant keeps the ratio of two exact fits finite.
    return _Regression(applied(slopes), leverage, misfit + 0.01)
