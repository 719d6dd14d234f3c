"""The rows of both samples, laid out in tiles.

A tile is a run of rows from one sample and one part (a fold, or one share of a split). Whatever
depends on the fold and the sample is then looked up once a tile, and the rest is a small matrix
product that stays in the cache.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped
from numpy.typing import NDArray

from jaxcause.core.padding import bucket_size

_LARGEST_TILE = 512


class Rows(NamedTuple):
    """Row weights (zero for padding), each tile's sample and part, and the parts each fold fits on.

    Fold `f` is scored on part `f`. Parts beyond the folds are not scored.
    """

    weights: Float[Array, " row"]
    sample: Int[Array, " tile"]
    part: Int[Array, " tile"]
    trains: Float[Array, "fold part"]

    @property
    def fold(self) -> Int[Array, " tile"]:
        """The fold whose models predict each tile."""
        return jnp.minimum(self.part, self.trains.shape[0] - 1)

    @property
    def is_scored(self) -> Bool[Array, " tile"]:
        return self.part < self.trains.shape[0]

    @property
    def is_new(self) -> Float[Array, " row"]:
        return self.per_row(self.sample).astype(self.weights.dtype)

    def tiled(self, values: Shaped[Array, "row ..."]) -> Shaped[Array, "tile size ..."]:
        return values.reshape(len(self.sample), -1, *values.shape[1:])

    def per_row(self, values: Shaped[Array, "tile ..."]) -> Shaped[Array, "row ..."]:
        return jnp.repeat(values, len(self.weights) // len(self.sample), axis=0)

    def weights_in(self, parts: Float[Array, " part"]) -> Float[Array, " row"]:
        """The weights, zero outside the parts marked 1."""
        return self.weights * self.per_row(jnp.asarray(parts)[self.part])

    def scoring_weights(self) -> Float[Array, "2 row"]:
        """The weights of the scored rows of the old sample, and of the new."""
        scored = self.weights * self.per_row(self.is_scored)
        return jnp.stack([scored * (1 - self.is_new), scored * self.is_new])

    def new_share(self) -> Float[Array, ""]:
        totals = self.scoring_weights().sum(axis=1)
        return totals[1] / totals.sum()


def cross_fitting(folds: int) -> NDArray[np.float64]:
    """`Rows.trains` when each fold fits on all the others; a single fold fits on itself."""
    return 1 - np.eye(folds) if folds > 1 else np.ones((1, 1))


def single_split() -> NDArray[np.float64]:
    """`Rows.trains` when part 0 is scored, part 1 fitted on, and part 2 kept for calibration."""
    return np.array([[0.0, 1.0, 0.0]])


class Layout(NamedTuple):
    """Where each padded row comes from (`source`, if `is_real`), and each tile's labels."""

    source: NDArray[np.intp]
    is_real: NDArray[np.bool_]
    sample: NDArray[np.int32]
    part: NDArray[np.int32]


def lay_out(sample: NDArray, part: NDArray, parts: int, *, bucketed: bool = True) -> Layout:
    """Sort rows into tiles. With `bucketed`, samples of nearby sizes get the same shapes."""
    group = (2 * part + sample).astype(np.int16)
    sizes = np.bincount(group, minlength=2 * parts)
    largest = int(sizes.max())
    if bucketed:
        size = min(bucket_size(largest, smallest=32), _LARGEST_TILE)
    else:
        size = -(-largest // -(-largest // (2 * _LARGEST_TILE)))
    counts = -(-sizes // size)
    if bucketed and counts.sum() > 2 * parts:
        counts[-1] += -(-bucket_size(int(counts.sum()) * size) // size) - counts.sum()

    shift = (np.cumsum(counts) - counts) * size - (np.cumsum(sizes) - sizes)
    position = np.arange(len(group)) + np.repeat(shift, sizes)
    source = np.zeros(counts.sum() * size, np.intp)
    is_real = np.zeros(len(source), bool)
    source[position], is_real[position] = np.argsort(group, kind="stable"), True
    tile_group = np.repeat(np.arange(2 * parts, dtype=np.int32), counts)
    return Layout(source, is_real, tile_group % 2, tile_group // 2)
