"""Which blocks of columns each regression and each classifier needs, given the causal graph.

A block is one cause, or all the covariates. Blocks are numbered in causal order. Mechanism `k`
generates block `k`, and the last mechanism generates the outcome.
"""

from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcause.core.attribution.settings import Settings
from jaxcause.core.checks import SettingError


class Structure(NamedTuple):
    """`regression_sets[k]` marks the blocks up to `k` that something later depends on.

    Mechanism `k`'s log density ratio is `ratio_signs[k] @` the classifiers' log ratios: that of
    the block with its parents, less that of the parents alone.
    """

    regression_sets: NDArray[np.bool_]
    classifier_sets: NDArray[np.bool_]
    ratio_signs: NDArray[np.int8]


def graph_structure(parents: Sequence[Collection[int]]) -> Structure:
    """From the parents of each block and, last, of the outcome."""
    blocks = len(parents) - 1
    regression_sets = np.zeros((blocks, blocks), bool)
    for child, its_parents in enumerate(parents):
        for parent in its_parents:
            regression_sets[parent:child, parent] = True

    sets: dict[frozenset[int], int] = {}
    signs = np.zeros((blocks, 2 * blocks), np.int8)
    for block in range(blocks):
        for members, sign in (
            (frozenset(parents[block]), -1),
            (frozenset({*parents[block], block}), 1),
        ):
            if members:
                signs[block, sets.setdefault(members, len(sets))] = sign
    classifier_sets = np.array([[block in members for block in range(blocks)] for members in sets])
    return Structure(regression_sets, classifier_sets, signs[:, : len(sets)])


def ordered_structure(blocks: int) -> Structure:
    """When only the order is known, everything earlier may be a parent."""
    return graph_structure([range(child) for child in range(blocks + 1)])


class Model(NamedTuple):
    """What is known before compiling. Only the outcome's ancestors are in it.

    The first three fields have an entry for each column that is used: its place among those given,
    its block, and its number of categories. `players` are the mechanisms that can move the
    outcome, among all `mechanisms`. `parents` are each block's, and last the outcome's.
    """

    columns: tuple[int, ...]
    blocks: tuple[int, ...]
    levels: tuple[int, ...]
    parents: tuple[tuple[int, ...], ...]
    players: tuple[int, ...]
    mechanisms: int

    @property
    def is_adjusted(self) -> bool:
        """Whether block 0 is covariates, which are no player."""
        return len(self.parents) > len(self.players)

    @property
    def has_independent_causes(self) -> bool:
        return all(len(own) == self.is_adjusted for own in self.parents[self.is_adjusted : -1])

    @property
    def structure(self) -> Structure:
        return graph_structure(self.parents)


def model_of(settings: Settings, width: int, with_graph: bool = True) -> Model:
    graph = settings.graph if with_graph else None
    return _model(width, settings.covariates, settings.causes, settings.levels, graph)


@lru_cache(maxsize=64)
def _model(
    width: int,
    covariates: int,
    causes: Sequence[int] | None,
    levels: Sequence[int] | None,
    graph: Sequence[Sequence[int]] | None,
) -> Model:
    causes = (1,) * (width - covariates) if causes is None else causes
    levels = (0,) * width if levels is None else levels
    graph = [range(child) for child in range(len(causes) + 1)] if graph is None else graph
    if not causes or covariates + sum(causes) != width or len(levels) != width:
        raise SettingError(
            f"The samples have {width} columns, but the settings describe {covariates} covariates,"
            f" {sum(causes)} columns of causes and the levels of {len(levels)} columns."
        )
    if len(graph) != len(causes) + 1 or not graph[-1]:
        raise SettingError(
            f"graph must give the parents of {len(causes)} causes, and last some of the outcome."
        )
    ancestors = {len(causes)}
    for child in reversed(range(len(graph))):
        ancestors.update(graph[child] if child in ancestors else ())
    players, first = tuple(sorted(ancestors)), (0,) * (covariates > 0)
    block = {-1: 0} | {player: len(first) + place for place, player in enumerate(players)}
    owners = np.repeat(np.arange(-1, len(causes)), [covariates, *causes]).tolist()
    used = tuple(column for column, owner in enumerate(owners) if owner in block)
    parents = [(*first, *{block[parent] for parent in graph[player]}) for player in players]
    return Model(
        columns=used,
        blocks=tuple(block[owners[column]] for column in used),
        levels=tuple(levels[column] for column in used),
        parents=((),) * len(first) + tuple(parents),
        players=players,
        mechanisms=len(graph),
    )
