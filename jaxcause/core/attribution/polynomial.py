r"""Scores of counterfactual means, for regressions that are linear in their target.

Take mechanism $k$ from the new sample with chance $q_k$. For a row, let $o_k$ be the chance that
it comes from the row's own sample, and $r_k$ the other sample's density over its own. The score is

$$\psi(q) = \sum_k o_k R_k e_k(q), \qquad R_k = \prod_{j<k} f_j, \qquad f_j = o_j + (1 - o_j) r_j,$$

where $e_0$ is the outermost regression and $e_k$ the residual of the $k$-th nested one. At a
corner of the cube this is the multiply-robust score. Regressions are carried as coefficients, so
only the last step visits the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcause.core.attribution.basis import Basis
from jaxcause.core.attribution.least_squares import with_targets
from jaxcause.core.attribution.rows import Rows
from jaxcause.core.device import jit

PerTerm = Float[Array, "mechanism point row"]


class Nuisances(NamedTuple):
    """The data with its fitted regressions (`fit_projections`) and weights (`density_ratios`)."""

    basis: Basis
    projections: Float[Array, "block fold 2 entry entry"]
    log_ratios: Float[Array, "row block"]
    columns: Float[Array, "row column"]
    targets: Float[Array, "row target"]
    rows: Rows


class Tile(NamedTuple):
    """A tile's features and targets, and its $r$, $o$, $f$ and $R$ at each point $q$."""

    sample: Int[Array, ""]
    fold: Int[Array, ""]
    entries: Float[Array, "entry row"]
    ratio: Float[Array, "mechanism 1 row"]
    own: Float[Array, "mechanism point 1"]
    factor: PerTerm
    reach: PerTerm


@jit(static_argnames=("corrected", "adjusted"))
def coalition_scores(
    fit: Nuisances,
    coalitions: Float[Array, "coalition player"],
    *,
    corrected: bool = True,
    adjusted: bool = False,
    mask: Float[Array, " row"] | None = None,
) -> Float[Array, "row coalition target"]:
    """The score of each row for each choice of old (0) and new (1) mechanisms.

    Without `corrected` it is the regression alone. With `adjusted` the first block is covariates,
    which keep their pooled distribution and are no player. `mask` is as in `score_tiles`.
    """
    chances = with_covariates(fit, coalitions, adjusted)
    residuals = jax.vmap(lambda q: residual_coefficients(fit, q), out_axes=3)(chances)

    def score(tile: Tile) -> Array:
        values = jnp.einsum("kceh,er->kchr", residuals[tile.fold, tile.sample], tile.entries)
        return ((tile.own * tile.reach)[:, :, None] * values).sum(axis=0).transpose(2, 0, 1)

    return score_tiles(fit, chances, corrected, score, mask)


def with_covariates(
    fit: Nuisances, chances: Float[Array, "point player"], adjusted: bool
) -> Float[Array, "point mechanism"]:
    """Covariates come from the new sample as often as rows do."""
    chances = jnp.asarray(chances, fit.columns.dtype)
    if not adjusted:
        return chances
    return jnp.concatenate([jnp.full_like(chances[:, :1], fit.rows.new_share()), chances], axis=1)


def residual_coefficients(
    fit: Nuisances, chances: Float[Array, " mechanism"]
) -> Float[Array, "fold 2 mechanism entry target"]:
    """The backward pass: every $e_k$, for a row of either sample, as a combination of entries."""

    def regress(target: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        projection, chance = level
        fitted = jnp.einsum("ftab,fbh->ftah", projection, target)
        return (1 - chance) * fitted[:, 0] + chance * fitted[:, 1], target[:, None] - fitted

    _, folds, _, size, _ = fit.projections.shape
    targets = jnp.eye(size, dtype=chances.dtype)[:, size - fit.targets.shape[1] :]
    start = jnp.broadcast_to(targets, (folds, *targets.shape))
    outermost, inner = jax.lax.scan(regress, start, (fit.projections, chances[1:]), reverse=True)
    outermost = jnp.broadcast_to(outermost[None, :, None], (1, *inner.shape[1:]))
    return jnp.moveaxis(jnp.concatenate([outermost, inner]), 0, 2)


def score_tiles(
    fit: Nuisances,
    chances: Float[Array, "point mechanism"],
    corrected: bool,
    score: Callable[[Tile], Float[Array, "size ..."]],
    mask: Float[Array, " row"] | None = None,
) -> Float[Array, "row ..."]:
    """Without `corrected`, $R_k$ is 0 after the first, which leaves the outermost regression.

    With a `mask` the entries come twice, the second time masked, and the projections are to match.
    """

    def one_tile(
        columns: Array,
        targets: Array,
        ratios: Array,
        sample: Array,
        fold: Array,
        mask: Array | None,
    ) -> Array:
        # The outcome's mechanism is never reweighted; a ratio of 1 keeps the shapes alike.
        ratio = jnp.pad(ratios.T, ((0, 1), (0, 0)), constant_values=1)[:, None]
        own = jnp.where(sample == 1, chances, 1 - chances).T[:, :, None]
        factor = own + (1 - own) * ratio
        _, reach = jax.lax.scan(
            lambda product, each: (product * each * corrected, product),
            jnp.ones_like(factor[0]),
            factor,
        )
        entries = with_targets(fit.basis, columns, targets)
        if mask is not None:
            entries = jnp.concatenate([entries, entries * mask[None]])
        return score(Tile(sample, fold, entries, ratio, own, factor, reach))

    rows, ratios = fit.rows, jnp.exp(fit.log_ratios)
    tiles = (*map(rows.tiled, (fit.columns, fit.targets, ratios)), rows.sample, rows.fold)
    entries = chances.size * (4 + fit.targets.shape[1]) + 2 * chances.shape[1] * len(fit.basis.kind)
    scores = rows.map_tiles(one_tile, (*tiles, jax.tree.map(rows.tiled, mask)), entries)
    return scores.reshape(-1, *scores.shape[2:])
