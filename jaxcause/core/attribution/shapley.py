r"""Exact Shapley values in polynomial time, in the notation of `polynomial.py`.

The score $\psi(q)$ is linear in each $q_m$. By Owen's theorem, Shapley value $m$ is then the
integral of $\partial\psi / \partial q_m$ along the cube's diagonal: a polynomial, which a few
Gauss-Legendre nodes integrate exactly. By the product rule the derivative has two parts, since
$q_m$ moves both the regressions and the weights.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcause.core.attribution.polynomial import (
    Nuisances,
    Tile,
    residual_coefficients,
    score_tiles,
    with_covariates,
)
from jaxcause.core.device import jit


@jit(static_argnames=("corrected", "adjusted", "with_volume"))
def shapley_scores(
    fit: Nuisances,
    *,
    corrected: bool = True,
    adjusted: bool = False,
    with_volume: bool = False,
    mask: Float[Array, " row"] | None = None,
) -> Float[Array, "row player"]:
    r"""Each row's score for the Shapley values of the first target's mean.

    `with_volume`, they are those of $(n_0 (1 - q_0) + n_1 q_0) \psi(q)$, whose first player is
    the volume: the factors of $n_0$ for all players, and then those of $n_1$.
    """
    players = len(fit.projections) + 1 - adjusted
    nodes, quadrature = gauss_legendre(players + with_volume)
    chances = with_covariates(fit, jnp.outer(nodes, jnp.ones(players)), adjusted)

    def coefficients(q: Array) -> tuple[Array, Array]:
        return (residual_coefficients(fit, q)[..., 0],) * 2

    slopes, residuals = jax.vmap(jax.jacfwd(coefficients, has_aux=True), out_axes=3)(chances)
    slopes = slopes.reshape(*slopes.shape[:2], chances.size, -1).mT

    def score(tile: Tile) -> Array:
        values = jnp.tensordot(residuals[tile.fold, tile.sample], tile.entries, 1)

        def weighted(node_weights: np.ndarray) -> Tile:
            return tile._replace(
                reach=tile.reach * node_weights.astype(chances.dtype)[None, :, None]
            )

        def derivative(tile: Tile) -> Array:
            found = _through_regressions(tile, slopes[tile.fold, tile.sample])
            return (found + _through_weights(tile, values))[int(adjusted) :]

        if not with_volume:
            return derivative(weighted(quadrature)).T
        mean = (tile.own * weighted(quadrature).reach * values).sum(axis=(0, 1))[None]
        old, new = (derivative(weighted(quadrature * side)) for side in (1 - nodes, nodes))
        return jnp.concatenate([-mean, old, mean, new]).T

    return score_tiles(fit, chances, corrected, score, mask)


def gauss_legendre(players: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights from 0 to 1, which are exact for a game of this many players."""
    nodes, weights = np.polynomial.legendre.leggauss((players + 1) // 2)
    return (nodes + 1) / 2, weights / 2


def _through_regressions(
    tile: Tile, slopes: Float[Array, "entry*mechanism mechanism*node"]
) -> Float[Array, "mechanism row"]:
    r"""$\sum_k o_k R_k \, \partial e_k / \partial q_m$, summed over the nodes."""
    entries, rows = tile.entries.shape
    weighted = (slopes @ (tile.own * tile.reach).reshape(-1, rows)).reshape(entries, -1, rows)
    return _sum_over(0, weighted * tile.entries[:, None])


def _through_weights(
    tile: Tile, residuals: Float[Array, "mechanism node row"]
) -> Float[Array, "mechanism row"]:
    r"""$\pm (R_m e_m + (1 - r_m) / f_m \sum_{k>m} o_k R_k e_k)$, summed over the nodes.

    The sign is that of $\partial o_m / \partial q_m$: plus in the new sample.
    """
    terms = tile.reach * residuals
    is_later = jnp.triu(jnp.ones((len(terms), len(terms)), terms.dtype), 1)
    later = jnp.tensordot(is_later, tile.own * terms, 1)
    return _sum_over(1, (2 * tile.sample - 1) * (terms + later * ((1 - tile.ratio) / tile.factor)))


def _sum_over(axis: int, values: Float[Array, "first second row"]) -> Float[Array, "other row"]:
    """`values.sum(axis)` as one matrix product, which XLA does several times faster."""
    kept = np.indices(values.shape[:2])[1 - axis].ravel()
    is_kept = kept == np.arange(values.shape[1 - axis])[:, None]
    return is_kept.astype(values.dtype) @ values.reshape(len(kept), -1)
