r"""Scores of counterfactual means, and exact Shapley values, for regressions linear in the target.

Take mechanism $k$ from the new sample with probability $q_k$. For a row, let $o_k$ be the chance
that it comes from the row's own sample, and $r_k$ the other sample's density over its own. Then

$$\psi(q) = \sum_k o_k \prod_{j<k} (o_j + (1 - o_j) r_j) \; e_k(q),$$

where $e_0$ is the outermost regression and $e_k$ the residual of the $k$-th nested one. At a
corner of the cube this is the multiply-robust score. It is linear in each $q_k$, so by Owen's
theorem Shapley value $k$ is the integral of $\partial\psi / \partial q_k$ along the diagonal: a
polynomial, which a few Gauss-Legendre nodes integrate exactly.

Regressions are carried as coefficients, so only the last step visits the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcause.core.attribution.basis import Basis
from jaxcause.core.attribution.inference import Linearized, linearize
from jaxcause.core.attribution.least_squares import fit_projections, with_targets
from jaxcause.core.attribution.rows import Rows
from jaxcause.core.device import jit


class Nuisances(NamedTuple):
    """The data with its fitted regressions (`fit_projections`) and weights (`density_ratios`)."""

    basis: Basis
    projections: Float[Array, "block fold 2 entry entry"]
    log_ratios: Float[Array, "row block"]
    columns: Float[Array, "row column"]
    targets: Float[Array, "row target"]
    rows: Rows


@jit(static_argnames=("corrected", "adjusted"))
def coalition_scores(
    fit: Nuisances,
    coalitions: Float[Array, "coalition player"],
    *,
    corrected: bool = True,
    adjusted: bool = False,
) -> Float[Array, "row coalition target"]:
    """The score of each row for each choice of old (0) and new (1) mechanisms.

    Without `corrected` it is the regression alone. With `adjusted` the first block is covariates,
    which keep their pooled distribution and are no player.
    """
    chances = _with_covariates(fit, jnp.asarray(coalitions, fit.columns.dtype), adjusted)
    residuals = jax.vmap(lambda q: _residual_coefficients(fit, q), out_axes=3)(chances)

    def score(entries: Array, ratios: Array, sample: Array, fold: Array) -> Array:
        own, _, reach = _weights(chances, ratios, sample, corrected)
        values = jnp.einsum("kceh,er->kchr", residuals[fold, sample], entries)
        return ((own * reach)[:, :, None] * values).sum(axis=0).transpose(2, 0, 1)

    return _over_tiles(fit, score)


@jit(static_argnames=("corrected", "adjusted"))
def shapley_scores(
    fit: Nuisances, *, corrected: bool = True, adjusted: bool = False
) -> Float[Array, "row player"]:
    """Each row's score for the Shapley values of the first target's mean."""
    dtype = fit.columns.dtype
    players = len(fit.projections) + 1 - adjusted
    nodes, quadrature = np.polynomial.legendre.leggauss((players + 1) // 2)
    diagonal = jnp.asarray(np.outer((nodes + 1) / 2, np.ones(players)), dtype)
    chances = _with_covariates(fit, diagonal, adjusted)
    node_weights = jnp.asarray(quadrature / 2, dtype)[None, :, None]

    def coefficients(q: Array) -> tuple[Array, Array]:
        return (_residual_coefficients(fit, q)[..., 0],) * 2

    slopes, residuals = jax.vmap(jax.jacfwd(coefficients, has_aux=True), out_axes=3)(chances)
    mechanisms = chances.shape[1]
    # Laid out for one plain matrix product a tile: (entry, mechanism) by (k, node).
    slopes = slopes.reshape(*slopes.shape[:2], mechanisms * len(nodes), -1).mT
    later = jnp.triu(jnp.ones((mechanisms, mechanisms), dtype), 1)
    # Sums as products too, which XLA does several times faster. They leave out the covariates.
    is_player = jnp.eye(mechanisms, dtype=dtype)[int(adjusted) :]
    over_entries = jnp.tile(is_player, (1, residuals.shape[-1]))
    over_nodes = jnp.repeat(is_player, len(nodes), axis=1)

    def score(entries: Array, ratios: Array, sample: Array, fold: Array) -> Array:
        own, factors, reach = _weights(chances, ratios, sample, corrected)
        reach = reach * node_weights
        # The product rule: q moves the regressions, and it moves the weights.
        moved = slopes[fold, sample] @ (own * reach).reshape(-1, entries.shape[1])
        moved = (moved.reshape(len(entries), mechanisms, -1) * entries[:, None]).reshape(
            moved.shape
        )
        terms = reach * jnp.tensordot(residuals[fold, sample], entries, 1)
        downstream = jnp.tensordot(later, own * terms, 1)
        through_weights = (2 * sample - 1) * (
            terms + downstream * ((1 - ratios[:, None]) / factors)
        )
        return (over_entries @ moved + over_nodes @ through_weights.reshape(-1, entries.shape[1])).T

    return _over_tiles(fit, score)


@jit(static_argnames=("corrected", "adjusted", "clusters"))
def shapley_with_ends(
    basis: Basis,
    penalties: Float[Array, "block term"],
    log_ratios: Float[Array, "row block"],
    columns: Float[Array, "row column"],
    targets: Float[Array, "row 1"],
    rows: Rows,
    cluster: Int[Array, " row"] | None = None,
    *,
    clusters: int = 0,
    corrected: bool = True,
    adjusted: bool = False,
) -> Linearized:
    """Fit the regressions. Then the Shapley values, "all old", "all new" and their difference."""
    projections = fit_projections(basis, penalties, columns, targets, rows)
    fit = Nuisances(basis, projections, log_ratios, columns, targets, rows)
    shapley = shapley_scores(fit, corrected=corrected, adjusted=adjusted)
    players = shapley.shape[1]
    if adjusted:
        corners = jnp.repeat(jnp.arange(2)[:, None], players, axis=1)
        ends = coalition_scores(fit, corners, corrected=corrected, adjusted=True)[..., 0]
    else:
        ends = jnp.stack([1 - fit.rows.is_new, fit.rows.is_new], axis=1) * fit.targets[:, :1]
    total = ends[:, 1:] - ends[:, :1]
    if not corrected:  # As `pin_ends`: the two ends count equally for every player.
        shapley += (total - shapley.sum(axis=1, keepdims=True)) / players
    scores = jnp.concatenate([shapley, ends, total], axis=1)
    return linearize(scores, rows, cluster, clusters=clusters, adjusted=adjusted)


def _with_covariates(
    fit: Nuisances, chances: Float[Array, "point player"], adjusted: bool
) -> Float[Array, "point mechanism"]:
    if not adjusted:
        return chances
    return jnp.concatenate([jnp.full_like(chances[:, :1], fit.rows.new_share()), chances], axis=1)


def _residual_coefficients(
    fit: Nuisances, chances: Float[Array, " mechanism"]
) -> Float[Array, "fold 2 mechanism entry target"]:
    """The backward pass: every e_k, for a row of either sample, as a combination of entries."""

    def regress(target: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        projection, chance = level
        fitted = jnp.einsum("ftab,fbh->ftah", projection, target)
        return (1 - chance) * fitted[:, 0] + chance * fitted[:, 1], target[:, None] - fitted

    _, folds, _, size, _ = fit.projections.shape
    targets = jnp.eye(size, dtype=chances.dtype)[:, len(fit.basis.left) :]
    start = jnp.broadcast_to(targets, (folds, *targets.shape))
    outermost, inner = jax.lax.scan(regress, start, (fit.projections, chances[1:]), reverse=True)
    outermost = jnp.broadcast_to(outermost[None, :, None], (1, *inner.shape[1:]))
    return jnp.moveaxis(jnp.concatenate([outermost, inner]), 0, 2)


def _weights(
    chances: Float[Array, "point mechanism"],
    ratios: Float[Array, "mechanism row"],
    sample: Array,
    corrected: bool,
) -> tuple[Array, Array, Array]:
    """o_k, the factor o_k + (1 - o_k) r_k, and the product of those before k: (k, point, row)."""
    own = jnp.where(sample == 1, chances, 1 - chances).T[:, :, None]
    factors = own + (1 - own) * ratios[:, None]
    _, reach = jax.lax.scan(
        lambda product, factor: (product * factor * corrected, product),
        jnp.ones_like(factors[0]),
        factors,
    )
    return own, factors, reach


def _over_tiles(fit: Nuisances, score: Callable[[Array, Array, Array, Array], Array]) -> Array:
    def one_tile(tile: tuple[Array, ...]) -> Array:
        columns, targets, ratios, sample, fold = tile
        # The outcome's mechanism is never reweighted; a ratio of 1 keeps the shapes alike.
        ratios = jnp.pad(ratios.T, ((0, 1), (0, 0)), constant_values=1)
        return score(with_targets(fit.basis, columns, targets), ratios, sample, fold)

    rows, ratios = fit.rows, jnp.exp(fit.log_ratios)
    tiles = (*map(rows.tiled, (fit.columns, fit.targets, ratios)), rows.sample, rows.fold)
    scores = jax.lax.map(one_tile, tiles)
    return scores.reshape(-1, *scores.shape[2:])
