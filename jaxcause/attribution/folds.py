"""Dealing rows to folds: within each sample, whole clusters, whatever the order of the rows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcause.attribution.encoding import Variable
from jaxcause.errors import InputError
from jaxcause.options import check_number


class Dealer:
    """Shuffles the units (rows or clusters) once, and deals them in any way asked.

    `rank` numbers each row's unit in the shuffled order, and `order` lists the rows by it.
    """

    def __init__(
        self,
        fingerprints: NDArray,
        is_new: NDArray[np.bool_],
        cluster: NDArray[np.intp] | None,
        seed: int,
    ) -> None:
        if cluster is None:
            strata = is_new.astype(np.int8)
        else:
            fingerprints = np.bincount(cluster, fingerprints)
            has_old, has_new = (np.bincount(cluster, side) > 0 for side in (~is_new, is_new))
            # Old only, both, new only: then each sample's clusters are dealt in one run.
            strata = (1 + has_new.astype(np.int8) - has_old).astype(np.int8)
        order = np.argsort(fingerprints)
        np.random.default_rng(seed).shuffle(order)
        order = order[np.argsort(strata[order], kind="stable")]
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        self._sizes = np.bincount(strata)
        self.rank = rank if cluster is None else rank[cluster]
        self.order = order if cluster is None else np.argsort(self.rank)

    def split(self, shares: Sequence[float]) -> NDArray[np.intp]:
        """Parts as `single_split` numbers them, from shares to train, calibrate and evaluate."""
        progress = np.concatenate([(np.arange(size) + 0.5) / size for size in self._sizes])
        share = np.searchsorted(np.cumsum(shares[:2]), progress[self.rank])
        return np.array([1, 2, 0])[share]


def fingerprints(
    variables: list[Variable], outcome: NDArray[np.float64], weights: NDArray[np.float64]
) -> NDArray[np.float64]:
    """A number for each row that does not depend on its position, on units or on labels' names."""

    def unit_range(values: NDArray[np.float64]) -> NDArray[np.float64]:
        raised = values - values.min()
        return raised / (raised.max() or 1)

    scaled = unit_range(outcome)
    total = scaled + weights / weights.max() / np.pi
    for position, variable in enumerate(variables):
        if variable.values is None:
            assert variable.codes is not None
            level = np.bincount(variable.codes, scaled + math.e) / len(scaled)
            total += np.sin(1 + position) * level[variable.codes]
        else:
            total += np.sin(1 + position) * unit_range(variable.values)
    return total


def check_split(split: Any) -> list[float]:
    if not isinstance(split, list | tuple) or len(split) != 3:
        raise InputError(f"split must be three shares (train, calibrate, evaluate), not {split!r}.")
    shares = [check_number("Each share of split", share, 0, 1, closed=True) for share in split]
    if abs(sum(shares) - 1) > 1e-6 or not (shares[0] and shares[2]):
        raise InputError(
            f"split must add up to 1, with some rows to train and to evaluate, not {tuple(split)}."
        )
    return shares
