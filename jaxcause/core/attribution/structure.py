"""Which blocks of columns each regression and each classifier needs, given the causal graph.

A block is one cause, or all the covariates. Blocks are numbered in causal order. Mechanism `k`
generates block `k`, and the last mechanism generates the outcome.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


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
