"""Where each row goes in the tiles. Shapes depend only on the samples' padded sizes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.attribution.folds import NEW_ONLY, OLD_ONLY, Deal
from jaxcause.core.attribution.rows import Rows
from jaxcause.core.padding import bucket_size

_LARGEST_TILE = 512


class Layout(NamedTuple):
    """Where each tiled row comes from, if it `is_real`; each tile's labels; each group's rows."""

    source: Int[Array, " row"]
    is_real: Bool[Array, " row"]
    sample: Int[Array, " tile"]
    part: Int[Array, " tile"]
    counts: Int[Array, "part 2"]

    def rows(self, weights: Float[Array, " given"], trains: np.ndarray) -> Rows:
        tiled = jnp.where(self.is_real, weights[self.source], 0)
        return Rows(tiled, self.sample, self.part, jnp.asarray(trains, weights.dtype))


def padded_size(rows: int, folds: int) -> int:
    """The size to pad a sample to, so that nearby sizes share their programs."""
    each = -(-rows // folds)
    return folds * bucket_size(each, smallest=32) if each <= _LARGEST_TILE else bucket_size(rows)


def interleaved(
    dealt: Deal, sizes: tuple[int, int], folds: int
) -> tuple[Layout, Int[Array, " row"]]:
    """Rows dealt to the folds in turn, which needs no sort. Also each tiled row's rank."""
    longest = [-(-size // folds) for size in sizes]
    size = _tile_size(max(longest))
    tiles = [
        (sample, turn, first)
        for sample in (0, 1)
        for turn in range(folds)
        for first in range(0, longest[sample], size)
    ]
    sample, turn, first = np.array(tiles, np.int32).T
    start = sample * dealt.sizes[OLD_ONLY]
    place = (turn + folds * first)[:, None] + folds * jnp.arange(size, dtype=jnp.int32)[None]
    is_real = place < dealt.sizes[np.where(sample, NEW_ONLY, OLD_ONLY)][:, None]
    rank, part = jnp.where(is_real, start[:, None] + place, 0).ravel(), (start + turn) % folds
    counts = jnp.zeros((folds, 2), int).at[part, sample].add(is_real.sum(axis=1))
    return Layout(dealt.order[rank], is_real.ravel(), jnp.asarray(sample), part, counts), rank


def grouped(
    sample: Int[Array, " given"],
    part: Int[Array, " given"],
    is_kept: Bool[Array, " given"],
    parts: int,
    *order: Array,
) -> Layout:
    """Parts of any sizes, each sorted by the keys in `order`. Spare tiles leave room for that."""
    group = jnp.where(is_kept, 2 * part + sample, 2 * parts)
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
    return Layout(ordered[position.ravel()], is_real.ravel(), *labels, counts.reshape(parts, 2))


def _tile_size(rows: int) -> int:
    """A multiple of 8 that cuts `rows` into few and even tiles."""
    return 8 * -(-rows // (8 * -(-rows // _LARGEST_TILE)))
