"""The approximate log-likelihood of one margin given the other, with its derivatives.

Given a group's row counts W, its column counts V are a sum of multinomials, with mean W A and
covariance sum_x W_x (diag(a_x) - a_x a_x'). We take V as Student's t with those moments. The
covariance depends on A, so the scatter of the groups informs the fit as well as their trend.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcause.core.blocks import sum_blocks
from jaxcause.core.ecological.directions import Direction, Tuning
from jaxcause.core.ecological.margins import GROUP_BLOCK, PerGroup, Table, divide

# Added to each variance, in people squared: one stray member must not look impossible.
_VARIANCE_FLOOR = 0.05


class Expansion(NamedTuple):
    """A function's value, gradient and expected curvature (with the sign that is positive)."""

    value: Float[Array, ""]
    gradient: Array
    information: Array


class _Sums(NamedTuple):
    value: Float[Array, ""]
    mean_score: Table
    covariance_score: Float[Array, "row column*column"]
    mean_information: Float[Array, "row*row column*column"]
    share_products: Float[Array, "row row"]


def conditional_likelihood(
    logits: Table,
    is_live: Bool[Array, "row column"],
    direction: Direction,
    tuning: Tuning,
) -> Expansion:
    """The weighted log-likelihood of one direction, expanded in the logits of A."""
    n_rows, n_columns = logits.shape
    a = jax.nn.softmax(logits, axis=1, where=is_live)
    identity = jnp.eye(n_columns, dtype=a.dtype)
    centred = identity[None] - a[:, None, :]
    # One member's covariance, which is also the derivative of a row of A in its logits,
    spread = a[:, :, None] * centred
    # and the derivative of that covariance.
    skew = a[:, :, None, None] * (centred[..., None] * centred[:, :, None] - spread[:, None])

    live = is_live.any(axis=0).astype(a.dtype)
    sums: _Sums = sum_blocks(
        lambda *block: _block_sums(a, spread, live, tuning, Direction(*block)),
        direction,
        direction.given.sum(axis=1) > 0,
        GROUP_BLOCK,
    )
    skew_rows = skew.reshape(n_rows, n_columns, -1)
    gradient = jnp.sum(spread * sums.mean_score[:, None], axis=2)
    gradient += jnp.sum(skew_rows * sums.covariance_score[:, None], axis=2) / 2

    of_mean = sums.mean_information.reshape(n_rows, n_rows, n_columns, n_columns)
    of_mean = jnp.einsum("xay,xuyz,uzb->xaub", spread, of_mean, spread)
    # The covariance's information is taken at the average group. That sets the length of a
    # step and not where the steps end.
    average = divide(direction.weights @ direction.given, direction.weights.sum())
    turned = skew @ _precision(spread, live, average[:, None])[0][..., 0] * average.sum()
    of_covariance = jnp.einsum("xayz,ubzy->xaub", turned, turned)
    information = of_mean + of_covariance * sums.share_products[:, None, :, None] / 2
    return Expansion(sums.value, gradient, information)


def _block_sums(
    a: Table,
    spread: Float[Array, "row column column"],
    live: Float[Array, " column"],
    tuning: Tuning,
    block: Direction,
) -> _Sums:
    """Groups run along the last axis here, so that the small matrices are worked in parallel."""
    given, sizes, weights = block.given.T, block.given.sum(axis=1), block.weights
    n_rows, n_columns = a.shape
    precision, log_determinant = _precision(spread, live, given)
    residual = block.target.T - tuning.trend * a.T @ given
    whitened = jnp.sum(precision * residual[None], axis=1)
    inflation = 1 + block.extra_variance
    distance = jnp.sum(whitened * residual, axis=0) / inflation
    freedom = tuning.degrees_of_freedom
    power = freedom + live.sum() - 1
    trust = weights * power / (freedom + distance) / inflation

    surprise = trust[None, None] * whitened[None] * whitened[:, None]
    surprise -= (weights * block.kept)[None, None] * precision
    pairs = (given[None] * given[:, None]).reshape(n_rows**2, -1)
    return _Sums(
        -weights @ (block.kept * log_determinant + power * jnp.log1p(distance / freedom)) / 2,
        (given * tuning.trend * trust[None]) @ whitened.T,
        given @ surprise.reshape(n_columns**2, -1).T,
        (pairs * tuning.trend**2 * trust[None]) @ precision.reshape(n_columns**2, -1).T,
        (pairs @ divide(weights, sizes**2)).reshape(n_rows, n_rows),
    )


def _precision(
    spread: Float[Array, "row column column"],
    live: Float[Array, " column"],
    given: Float[Array, "row group"],
) -> tuple[Float[Array, "column column group"], PerGroup]:
    """The inverse and the log-determinant of each group's multinomial covariance."""
    size = len(live)
    covariance = (spread.reshape(len(given), -1).T @ given).reshape(size, size, -1)
    # Counts with a fixed sum have no variance along the ones, and nor has a residual. Filling
    # that direction makes the matrix invertible and changes the likelihood by a constant.
    covariance += jnp.outer(live, live)[:, :, None] * (1 + given.sum(axis=0)[None, None] / size**2)
    return _invert(covariance + _VARIANCE_FLOOR * jnp.eye(size, dtype=given.dtype)[:, :, None])


def _invert(matrices: Float[Array, "n n group"]) -> tuple[Float[Array, "n n group"], PerGroup]:
    """Inverses and log-determinants of positive definite matrices, by the sweep operator."""

    def sweep(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrices, log_determinant = state
        is_pivot = (jnp.arange(len(matrices)) == k)[:, None]
        pivot = matrices[k, k]
        column = jnp.where(is_pivot, -1, matrices[k])
        rest = jnp.where(is_pivot[None] | is_pivot[:, None], 0, matrices)
        swept = rest - column[:, None] * (column / pivot[None])[None]
        return swept, log_determinant + jnp.log(pivot)

    first = (matrices, jnp.zeros_like(matrices[0, 0]))
    swept, log_determinant = jax.lax.fori_loop(0, len(matrices), sweep, first)
    return -swept, log_determinant
