"""The clusters of one column or two, numbered alike in every chunk."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.core.effects.covariance import Clusters
from jaxcause.effects.rows import Chunk, merged
from jaxcause.errors import InputError

_SECOND = 2**32  # Two numbers below this make one key.


@dataclass
class Clustering:
    """It grows as chunks are added. `keys` are the pairs that occur, if there are two ways."""

    columns: tuple[Any, ...]
    labels: dict[Any, pd.Index] = field(default_factory=dict)
    keys: pd.Index | None = None
    _rows: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    _with_arms: pd.Index | None = None

    def __len__(self) -> int:
        return min(map(len, self.labels.values()))

    def add(self, chunk: Chunk, arms: NDArray | None) -> None:
        """`arms` numbers each row's, unless the treatment is a dose."""
        for name in self.columns:
            self.labels[name] = merged(self.labels.get(name), chunk.labels(name).values)
        first, *second = (self._numbers(chunk, name) for name in self.columns)
        rows = np.bincount(first, minlength=len(self._rows))
        rows[: len(self._rows)] += self._rows
        self._rows = rows
        if second:
            self.keys = merged(self.keys, pd.Index(pd.unique(_key(first, *second))))
        if arms is not None:
            self._with_arms = merged(self._with_arms, pd.Index(_distinct(arms, first, len(rows))))

    def numbers(self, chunk: Chunk) -> list[NDArray]:
        """Each row's cluster in each way, and then its pair of them."""
        ways = [self._numbers(chunk, name) for name in self.columns]
        return ways if self.keys is None else [*ways, self.keys.get_indexer(_key(*ways))]

    def by_arm(self, count: int) -> NDArray[np.intp]:
        """How many clusters of the first column each arm occurs in."""
        assert self._with_arms is not None
        return np.bincount(self._with_arms // _SECOND, minlength=count)

    def for_core(self) -> Clusters:
        for name, labels in self.labels.items():
            if len(labels) < 2:
                raise InputError(f"Column {name!r} has one value. Clustering needs many clusters.")
        ways = [*self.labels.values(), *([] if self.keys is None else [self.keys])]
        return Clusters(len(self), tuple(map(len, ways)), int(self._rows.max()))

    def _numbers(self, chunk: Chunk, name: Any) -> NDArray:
        return positions_in(self.labels[name], chunk, name)


def positions_in(known: pd.Index, chunk: Chunk, name: Any) -> NDArray:
    codes, labels = chunk.labels(name)
    return codes if labels is known else known.get_indexer(labels)[codes]


def _key(first: NDArray, second: NDArray) -> NDArray[np.int64]:
    return first.astype(np.int64) * _SECOND + second


def _distinct(arms: NDArray, clusters: NDArray, count: int) -> NDArray[np.int64]:
    num_arms = int(arms.max()) + 1
    if num_arms * count > 16 * len(arms):
        return pd.unique(_key(arms, clusters))
    holds = np.zeros(num_arms * count, bool)  # Several times quicker than hashing.
    holds[arms.astype(np.intp) * count + clusters] = True
    return _key(*np.divmod(np.flatnonzero(holds), count))
