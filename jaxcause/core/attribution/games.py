"""Decompositions as weighted sums over coalitions. These are constants, so they use NumPy."""

from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Game(NamedTuple):
    """`contrasts @ value of each coalition` gives the quantities.

    If the contrasts are an average over random orders, `samples` holds its independent terms.
    """

    coalitions: NDArray[np.int8]
    contrasts: NDArray[np.float64]
    samples: NDArray[np.float64] | None = None


def all_coalitions(players: int) -> NDArray[np.int8]:
    """Counting in binary, with the first player as the highest digit."""
    return (np.arange(2**players)[:, None] >> np.arange(players)[::-1] & 1).astype(np.int8)


def shapley_game(players: int) -> Game:
    coalitions = all_coalitions(players)
    weight = np.array([1 / (players * comb(players - 1, others)) for others in range(players)])
    others = coalitions.sum(axis=1, keepdims=True) - coalitions
    return Game(coalitions, ((2 * coalitions - 1) * weight[others]).T)


def path_game(players: int) -> Game:
    """Switch the mechanisms one after another, in causal order."""
    return Game(np.tri(players + 1, players, -1, np.int8), np.diff(np.eye(players + 1), axis=0))


def sampled_game(players: int, permutations: int) -> Game:
    """Shapley values from random orders, each paired with its reverse to cancel much error.

    The orders are the same in every run, since their fits are planned before compiling.
    """
    pairs = -(-permutations // 2)
    ranks = np.random.default_rng(0).permuted(np.tile(np.arange(players), (pairs, 1)), axis=1)
    ranks = np.stack([ranks, players - 1 - ranks], axis=1)
    visited = ranks[:, :, None] < np.arange(players + 1)[:, None]
    coalitions, index = np.unique(visited.reshape(-1, players), axis=0, return_inverse=True)
    index = index.reshape(pairs, 2, players + 1)

    samples = np.zeros((pairs, players, len(coalitions)))
    pair, _, player = np.indices(ranks.shape)
    np.add.at(samples, (pair, player, np.take_along_axis(index, ranks + 1, axis=2)), 0.5)
    np.add.at(samples, (pair, player, np.take_along_axis(index, ranks, axis=2)), -0.5)
    return Game(coalitions.astype(np.int8), samples.mean(axis=0), samples)


def natural_effects_game(players: int) -> Game:
    """Indirect and direct effects of going from old to new, then of going back."""
    coalitions = np.repeat(all_coalitions(2), [players - 1, 1], axis=1)
    old, outcome_only, causes_only, new = np.eye(4)
    contrasts = [causes_only - old, outcome_only - old, outcome_only - new, causes_only - new]
    return Game(coalitions, np.array(contrasts))


def with_ends(game: Game) -> Game:
    """Add a zero for the unmatched rows, "all old", "all new" and their difference.

    Among the coalitions, "all old" comes first.
    """
    count, players = game.coalitions.shape
    listed = np.concatenate([game.coalitions, np.repeat(all_coalitions(1), players, axis=1)])
    coalitions, index = np.unique(listed.astype(np.int8), axis=0, return_inverse=True)

    def moved(contrasts: NDArray[np.float64]) -> NDArray[np.float64]:
        result = np.zeros((*contrasts.shape[:-1], len(coalitions)))
        result[..., index.ravel()[:count]] = contrasts
        return result

    ends = np.zeros((4, len(coalitions)))
    ends[:, [0, -1]] = [[0, 0], [1, 0], [0, 1], [-1, 1]]
    samples = None if game.samples is None else moved(game.samples)
    return Game(coalitions, np.concatenate([moved(game.contrasts), ends]), samples)
