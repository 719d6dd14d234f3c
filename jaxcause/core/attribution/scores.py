"""A mean's or a total's quantities, from each row's scores.

A total is each sample's size times a mean, so its scores come twice: the factors of the old size,
and those of the new. The first player of its games is the volume.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcause.core.attribution import games, observed
from jaxcause.core.attribution.extrapolation import target_spread
from jaxcause.core.attribution.inference import Linearized
from jaxcause.core.attribution.polynomial import coalition_scores
from jaxcause.core.attribution.regressions import Fit, Regressions
from jaxcause.core.attribution.rows import Rows
from jaxcause.core.attribution.shapley import shapley_scores
from jaxcause.core.blocks import sum_blocks
from jaxcause.core.device import block_size

_SCORES_AT_ONCE = 2**24


class Scores(NamedTuple):
    """`sums` says how many times each holds the mean that was taken off the target.

    `orders` are the values in each sampled order.
    """

    rows: Float[Array, "row side*quantity"]
    sums: Float[np.ndarray | Array, " side*quantity"]
    orders: Float[Array, "order player"] | None = None


def scores_of(regressions: Regressions, game: games.Game | None) -> Scores:
    """Of a game `with_ends`, or with none of the exact Shapley values and the ends."""
    return _shapley(regressions) if game is None else _contrasts(regressions, game)


def from_scores(regressions: Regressions, scores: Scores, by_rank: bool = False) -> Linearized:
    """The quantities, with the unmatched rows' share."""
    data, (target, centre) = regressions.fit.data, regressions.targets()

    def completed(found: Linearized, sums: Array | np.ndarray, rows: Rows) -> Linearized:
        found = found._replace(estimate=found.estimate + sums * centre)
        if not regressions.fit.is_total:
            return found
        sizes = observed.sample_sizes(data, rows, by_rank)
        sizes = jax.tree.map(lambda each: jnp.repeat(each, len(sums) // 2, axis=-1), sizes)
        return observed.times(found, sizes)

    found = completed(observed.linearized(data, scores.rows, by_rank), scores.sums, data.tiles.rows)
    if regressions.fit.is_total:
        estimates, influences = (jnp.split(each, 2, axis=-1) for each in found)
        found = Linearized(observed.difference(estimates[0], -estimates[1]), jnp.add(*influences))
    if data.whole is None:
        return found
    whole, matched = (
        completed(observed.sample_means(data, rows, target, by_rank), np.ones(2, np.int8), rows)
        for rows in (data.all_rows, data.tiles.rows)
    )
    gaps = jax.tree.map(observed.difference, whole, matched)
    return jax.tree.map(observed.with_unmatched, found, gaps)


def spreads(fit: Fit, game: games.Game | None) -> Float[Array, " quantity"]:
    """How far each quantity moves if the regressions are out by the target's standard deviation."""
    spread = target_spread(fit)
    scale = reliance(fit, game).astype(spread.dtype)
    if fit.is_total:
        old, new = fit.data.tiles.rows.weights @ fit.data.tiles.rows.sides / fit.data.scale
        # The volume's share is a mean times the difference of the sizes.
        is_volume = jnp.arange(len(scale)) == 0
        if game is not None:
            is_volume &= jnp.abs(game.contrasts[0] @ game.coalitions[:, 1:]).max() < 1e-3
        scale *= jnp.where(is_volume, jnp.abs(new - old), (old + new) / 2)
    return scale * spread


def reliance(fit: Fit, game: games.Game | None) -> Array:
    """How much each quantity, from 0 to 1, rests on more than the samples' own statistics."""
    is_adjusted = fit.data.model.is_adjusted
    if game is None:
        return jnp.array(
            [1] * (len(fit.data.model.players) + fit.is_total) + [0] + [is_adjusted] * 3
        )
    mechanisms = game.coalitions[:, int(fit.is_total) :]
    is_mixed = (mechanisms != mechanisms[:, :1]).any(axis=1) | is_adjusted
    return jnp.minimum(jnp.abs(game.contrasts) @ is_mixed, 1)


def at_once(count: int, scores: int) -> int:
    return block_size(count, 4 * scores, cpu=max(1, min(64, _SCORES_AT_ONCE // scores)))


def _shapley(regressions: Regressions) -> Scores:
    fitted, flags, mask = regressions.on_basis(), regressions.flags, regressions.mask
    is_total = regressions.fit.is_total
    shapley = shapley_scores(fitted, **flags, with_volume=is_total, mask=mask)
    if flags["adjusted"]:
        ends = coalition_scores(fitted, regressions.coalitions, **flags, mask=mask)[..., 0]
    else:
        ends = fitted.rows.sides * regressions.targets()[0]

    scores, sums = [], []
    sides = [(1, 0), (0, 1)] if is_total else [(1, 1)]
    for (old, new), shares in zip(sides, jnp.split(shapley, len(sides), axis=1), strict=True):
        own = ends * np.array([[old, new]], np.int8)
        total, players = jnp.diff(own), shares.shape[1]
        if not flags["corrected"]:  # What regression misses at the ends counts equally for all.
            shares += (total - shares.sum(axis=1, keepdims=True)) / players
        scores += [shares, jnp.zeros_like(total), own, total]
        sums += [new - old, *[0] * players, old, new, new - old]
    return Scores(jnp.concatenate(scores, axis=1), np.array(sums, np.int8))


def _contrasts(regressions: Regressions, game: games.Game) -> Scores:
    score, data, count = regressions.scorer(), regressions.fit.data, len(game.coalitions)
    contrasts, samples = in_type(game, regressions.fit)
    if regressions.fit.is_total:
        volume = game.coalitions[:, 0]
        contrasts = jnp.concatenate([contrasts * (volume == side)[None] for side in (0, 1)])
        if samples is not None:
            samples *= observed.sample_sizes(data, data.tiles.rows).estimate[volume][None, None]

    def of_some(some: Array, contrasts: Array, samples: Array | None) -> tuple[Array, Array | None]:
        scores = score(some)[..., 0]
        if samples is None:
            return scores @ contrasts, None
        means = observed.linearized(data, scores).estimate
        return scores @ contrasts, jnp.tensordot(means, samples, 1)

    weights = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), (contrasts, samples))
    size = at_once(count, len(data.unit) * data.model.mechanisms)
    scores, orders = sum_blocks(of_some, (jnp.arange(count), *weights), jnp.ones(count, bool), size)
    return Scores(scores, contrasts.sum(axis=1), orders)


def in_type(game: games.Game, fit: Fit) -> tuple[Array, Array | None]:
    return jax.tree.map(lambda array: array.astype(fit.data.tiles.outcome.dtype), tuple(game[1:]))
