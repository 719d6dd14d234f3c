"""Where each row goes in the tiles. Shapes depend only on the samples' padded sizes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.attribution.folds import NEW_ONLY, OLD_ONLY, Deal
from jaxcause.core.attribution.rows import Rows, cross_fitting
from jaxcause.core.padding import bucket_size

_LARGEST_TILE = 512


class Layout(NamedTuple):
    """Where each tiled row comes from, and how many of its copies it holds; and `Rows`' labels."""

    source: Int[Array, " row"]
    copies: Float[Array, " row"]
    sample: Int[Array, " tile"]
    part: Int[Array, " tile"]
    trains: Float[np.ndarray, "fold part"]

    def rows(self, weights: Float[Array, " given"] | None) -> Rows:
        tiled = self.copies if weights is None else self.copies * weights[self.source]
        return Rows(tiled, self.sample, self.part, jnp.asarray(self.trains, tiled.dtype))

    def tally(self, is_counted: Bool[Array, " given"] | None) -> Int[Array, "part 2"]:
        """How many of these rows each part has of each sample."""
        tiles = self.rows(is_counted).weights.reshape(len(self.sample), -1).sum(axis=1)
        zeros = jnp.zeros((self.trains.shape[1], 2), int)
        return zeros.at[self.part, self.sample].add(tiles.astype(int))


def padded_size(rows: int, folds: int) -> int:
    """The size to pad a sample to, so that nearby sizes share their programs."""
    each = -(-rows // folds)
    return folds * bucket_size(each, smallest=32) if each <= _LARGEST_TILE else bucket_size(rows)


def interleaved(
    dealt: Deal, sizes: tuple[int, int], folds: int, dtype: DTypeLike
) -> tuple[Layout, Int[Array, " row"]]:
    """Rows dealt to the folds in turn, which needs no sort. Also each tiled row's rank."""
    size, sample, turn, first = _tiles([-(-size // folds) for size in sizes], folds)
    start = sample * dealt.sizes[OLD_ONLY]
    place = (turn + folds * first)[:, None] + folds * jnp.arange(size, dtype=jnp.int32)[None]
    is_real = place < dealt.sizes[np.where(sample, NEW_ONLY, OLD_ONLY)][:, None]
    rank, part = jnp.where(is_real, start[:, None] + place, 0).ravel(), (start + turn) % folds
    copies = is_real.ravel().astype(dtype)
    return Layout(dealt.order[rank], copies, jnp.asarray(sample), part, cross_fitting(folds)), rank


def repeated(
    held: Float[Array, "part given"], sizes: tuple[int, int], trains: np.ndarray
) -> Layout:
    """Every row in every part, with the copies that it has there."""
    size, sample, part, first = _tiles(sizes, len(held))
    place = first[:, None] + jnp.arange(size, dtype=jnp.int32)[None]
    is_real = place < np.take(sizes, sample)[:, None]
    source = jnp.where(is_real, sizes[0] * sample[:, None] + place, 0)
    copies = jnp.where(is_real, held[part[:, None], source], 0)
    return Layout(source.ravel(), copies.ravel(), jnp.asarray(sample), jnp.asarray(part), trains)


def grouped(
    sample: Int[Array, " given"],
    part: Int[Array, " given"],
    copies: Float[Array, " given"],
    trains: np.ndarray,
    *order: Array,
) -> Layout:
    """Parts of any sizes, each sorted by the keys in `order`. Spare tiles leave room for that."""
    parts = trains.shape[1]
    group = jnp.where(copies > 0, 2 * part + sample, 2 * parts)
    ordered = jnp.lexsort((*reversed(order), group))
    counts = jnp.bincount(group, length=2 * parts + 1)[:-1]
    size = _tile_size(max(16, len(group) // (8 * parts)))
    tiles = -(-counts // size)
    tile = jnp.arange(len(group) // size + 2 * parts)
    own = jnp.minimum((tile[:, None] >= jnp.cumsum(tiles)[None]).sum(axis=1), 2 * parts - 1)
    place = size * (tile - (jnp.cumsum(tiles) - tiles)[own])[:, None] + jnp.arange(size)[None]
    is_real = place < counts[own][:, None]
    position = jnp.where(is_real, (jnp.cumsum(counts) - counts)[own][:, None] + place, 0)
    labels = (own % 2).astype(jnp.int32), (own // 2).astype(jnp.int32)
    source = ordered[position.ravel()]
    return Layout(source, jnp.where(is_real.ravel(), copies[source], 0), *labels, trains)


def _tiles(longest: Sequence[int], parts: int) -> tuple[Any, ...]:
    """For parts of these lengths in each sample: the tiles' size, samples, parts and first rows."""
    size = _tile_size(max(longest))
    tiles = [
        (sample, part, first)
        for sample in (0, 1)
        for part in range(parts)
        for first in range(0, longest[sample], size)
    ]
    return size, *np.array(tiles, np.int32).T


def _tile_size(rows: int) -> int:
    """A multiple of 8 that cuts `rows` into few and even tiles."""
    return 8 * -(-rows // (8 * -(-rows // _LARGEST_TILE)))
