"""What a plain regression of each margin on the other prepares for the likelihood."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcause.core.blocks import map_blocks
from jaxcause.core.device import add_up, block_size
from jaxcause.core.ecological.covariates import adjust, factorise_damped
from jaxcause.core.ecological.margins import Columns, Covariates, PerGroup, Rows, Table, divide

Given = Float[Array, "row group"]
Seen = Float[Array, "column group"]


class Tuning(NamedTuple):
    """The constants of the likelihood and the bias. docs/ecological.md explains their choice."""

    trend: float = 0.6  # How much of a departure from the regression counts as a residual.
    half_weight_size: float = 1000.0  # The size at which a group has half a small group's weight.
    double_variance_size: float = 8000.0  # The size at which the multinomial variance is doubled.
    usual_misfit: float = 2.0  # The mean chi-square beyond which the variance is raised further.
    degrees_of_freedom: float = 10.0
    pseudo_count: float = 0.6  # The Dirichlet prior's count in each cell.
    affinity_sd: float = 1.5  # The prior's spread of log odds above independence,
    aversion_sd: float = 0.5  # and below it.
    most_groups: float = 50.0  # What any number of groups is worth, if they differ beyond chance.
    neighbourhood_odds: float = 1.0  # The prior odds that rows matter only through their groups.
    context_sd: float = 0.3  # The spread of the part of an association that make-up causes.
    cell_sd: float = 0.2  # The spread of each cell's own bias, in log odds.

    def unshrunk(self) -> "Tuning":
        """The likelihood at face value."""
        return self._replace(most_groups=math.inf, neighbourhood_odds=0.0)


class Groups(NamedTuple):
    """One margin, `given`, and what is to be explained by it.

    A group's residual at A is `target - trend * given A`: its scatter about the regression, plus
    `trend` times the regression's departure from A. The regression is biased wherever behaviour
    varies with a group's make-up, and its scatter much less so. `kept` is the share of the
    variance that such a residual has. `extra_variance` is in units of the multinomial one.
    With covariates, the mean comes from `adjusted` in place of `given`.
    """

    given: Float[Array, "row group"]
    target: Float[Array, "axis group"]
    weights: PerGroup
    kept: PerGroup
    extra_variance: PerGroup
    adjusted: Float[Array, "row group"] | None = None


class Direction(NamedTuple):
    """The groups, and the axes of their targets."""

    groups: Groups
    plane: Float[Array, "column axis"]

    @classmethod
    def of(
        cls, given: Given, target: Seen, is_live: Bool[Array, " column"], *per_group: Any
    ) -> "Direction":
        # A reflection takes the live columns' sum to the last axis, which is left out.
        mirror = (is_live / jnp.sqrt(is_live.sum(dtype=given.dtype))).at[-1].add(1)
        identity = jnp.eye(len(mirror), dtype=given.dtype)
        plane = (identity - jnp.outer(mirror, mirror) / mirror[-1])[:, :-1]
        return cls(Groups(given, add_up(plane[:, :, None] * target[:, None]), *per_group), plane)


class _Regression(NamedTuple):
    """One margin's regression on the other, with three chi-squares for the mean group.

    `misfit` is that of the residuals once the slopes are made probabilities, and `scatter` that of
    the residuals as they are: at most 1 if the groups differ by chance alone. Both are for one
    free column. `explained` is that of the fitted values, for all columns. `variance` is each
    slope's, for members of variance 1.
    """

    fitted: Seen
    leverage: PerGroup
    misfit: Float[Array, ""]
    scatter: Float[Array, ""]
    explained: Float[Array, ""]
    free_columns: Float[Array, ""]
    variance: Float[Array, " row"]

    @property
    def gain(self) -> Float[Array, ""]:
        """A group's log-likelihood over no association: a trend, or less scatter than chance."""
        calm = jnp.clip(self.scatter, 1e-6, 1)
        trend = self.explained / jnp.maximum(self.scatter, 1)
        return (trend + self.free_columns * (calm - 1 - jnp.log(calm))) / 2


class Evidence(NamedTuple):
    """What the margins can tell.

    `neighbourhood` is the probability that behaviour depends on the group alone. `trend_error` is
    the standard error that the groups' trend leaves in each P(column | row).
    """

    by_rows: Direction
    by_columns: Direction
    neighbourhood: Float[Array, ""]
    trend_error: Table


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
    rows: Rows,
    columns: Columns,
    multiplicity: PerGroup,
    tuning: Tuning,
    covariates: Covariates | None = None,
) -> Evidence:
    """Columns given rows, and rows given columns. The one that fits better gets more weight."""
    sizes = rows.sum(axis=1)
    # Where all groups are large, their weights must not all vanish and leave only the prior.
    half = jnp.maximum(tuning.half_weight_size, sizes.sum() / jnp.sum(sizes > 0))
    weights = multiplicity * (sizes > 0) / (1 + sizes / half)
    ahead, absorbed = (rows.T, columns.T), jnp.zeros_like(sizes)
    if covariates is not None:
        both, absorbed = adjust(jnp.hstack([rows, columns]), sizes, covariates, weights)
        ahead = both.T[: rows.shape[1]], both.T[rows.shape[1] :]
    back = ahead[::-1]
    forward, backward = each_direction(partial(_regress, sizes, weights, absorbed), ahead, back)
    excess = jnp.minimum(forward.misfit, backward.misfit) - tuning.usual_misfit
    per_member = jnp.maximum(
        1 / tuning.double_variance_size, excess * weights.sum() / (weights @ sizes)
    )
    # Chance averages out over many groups. Their other differences may follow their make-up.
    beyond_chance = 1 - 1 / jnp.maximum(jnp.minimum(forward.scatter, backward.scatter), 1)
    worth = 1 / (1 + beyond_chance * weights.sum() / tuning.most_groups)

    def direction(
        given: Given, adjusted: Given, seen: Seen, own: _Regression, other: _Regression
    ) -> Direction:
        return Direction.of(
            given,
            seen - (1 - tuning.trend) * own.fitted,
            seen.any(axis=1),
            2 * worth * weights / (1 + (own.misfit / other.misfit) ** 2),
            jnp.maximum(1 - (1 - tuning.trend**2) * own.leverage - absorbed, 0),
            per_member * sizes,
            None if covariates is None else adjusted,
        )

    # Schwarz's criterion for one contrast. Each other one must beat the gain that chance gives.
    groups = 1 / (weights @ weights / weights.sum() ** 2 + beyond_chance / tuning.most_groups)
    gain = groups * (forward.gain + backward.gain) / 2
    cost = (jnp.log(groups) + forward.free_columns * backward.free_columns - 1) / 2
    shares = columns.sum(axis=0) / columns.sum()
    variance = jnp.outer(forward.variance, shares * (1 - shares))
    return Evidence(
        direction(rows.T, *ahead, forward, backward),
        direction(columns.T, *back, backward, forward),
        jax.nn.sigmoid(jnp.log(tuning.neighbourhood_odds) + cost - gain).astype(rows.dtype),
        jnp.sqrt(variance * jnp.maximum(forward.scatter, 1) / worth),
    )


def _regress(
    sizes: PerGroup, weights: PerGroup, absorbed: PerGroup, given: Given, seen: Seen
) -> _Regression:
    """`absorbed` is the covariates' leverage."""

    def applied(coefficients: Float[Array, "row other"]) -> Float[Array, "other group"]:
        return add_up(coefficients[:, :, None] * given[:, None])

    precision, members = divide(weights, sizes), weights @ sizes
    products = (given * precision[None]) @ jnp.concatenate([given, seen]).T
    gram, moments = jnp.split(products, [len(given)], axis=1)
    inverse = factorise_damped(gram).inverse()
    slopes = add_up(inverse[:, :, None] * moments[:, None])
    fitted, leverage = applied(slopes), jnp.clip(precision * add_up(applied(inverse) * given), 0, 1)
    shares = seen.sum(axis=1) / sizes.sum()
    free_columns = jnp.maximum(jnp.sum(shares > 0, dtype=seen.dtype) - 1, 1)

    def chi_square(counts: Seen, spent: PerGroup) -> Float[Array, ""]:
        counts -= jnp.outer(counts @ weights / members, sizes)
        squares = add_up(divide(counts**2, shares[:, None])) @ precision
        return squares / jnp.maximum(weights @ (1 - spent), 1e-3 * weights.sum())

    allowed = jnp.maximum(slopes, 0)
    misfit = chi_square(seen - applied(divide(allowed, add_up(allowed.T)[:, None])), absorbed)
    return _Regression(
        fitted,
        leverage,
        misfit / free_columns + 0.01,  # The constant keeps the ratio of two exact fits finite.
        chi_square(seen - fitted, absorbed + leverage) / free_columns,
        chi_square(fitted, 0 * absorbed),
        free_columns,
        jnp.diag(inverse),
    )
