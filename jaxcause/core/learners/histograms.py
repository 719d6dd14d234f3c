"""For boosting: each node's sums of residuals and of weights, in each bin of each column.

Adding rows to their bins one by one is slow. A large table's rows are therefore also listed once
in runs that share a bin, and while a tree has few nodes a run is summed before it is added.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt8

from jaxcause.core.device import block_size
from jaxcause.core.learners.rows import Column

LANES = 4  # neighbouring rows add to separate copies of a bin, and so need not wait for each other
RUN = 32
FEWEST_ROWS_FOR_RUNS, MOST_NODES_FOR_RUNS = 4_097, 8
CPU_CHUNK, CPU_CHUNK_FOR_RUNS = 2_048, 32_768
LARGEST_CHUNK = 2**22  # so that a row's number and its bin fit in 32 bits
ENTRIES = 8  # that a row needs for each column

Sums = Float[Array, "2 node feature bin"]
Nodes = UInt8[Array, " row"]

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Runs(NamedTuple):
    """Rows are counted within their chunk. One of zero weight fills a place in a short run."""

    bin: Int[Array, "feature chunk run"]
    rows: Int[Array, "feature chunk run place"]
    weights: Float[Array, "feature chunk run place"]


class Histograms:
    """Reads a chunk of rows at a time, and skips constant columns and chunks without weight."""

    def __init__(
        self,
        binned: UInt8[Array, "feature chunk row"],
        bins: int,
        is_varying: Bool[Array, " feature"],
        weights: Column,
    ) -> None:
        width, chunks, rows = binned.shape
        self._binned, self._bins, self._weights = binned, bins, weights.reshape(chunks, rows)
        self._varying = jnp.argsort(~is_varying).astype(jnp.int32)
        self._together = width if block_size(width, ENTRIES * rows, cpu=1) == width else 1
        self._groups = -(-is_varying.sum() // self._together)
        self._used_chunks = -(-(weights > 0).sum() // rows)
        self._runs = None
        if len(weights) >= FEWEST_ROWS_FOR_RUNS:
            in_chunks = jax.vmap(lambda column, weights: _runs(column, weights, bins))
            self._runs = jax.vmap(in_chunks, (0, None))(binned, self._weights)

    def __call__(self, node: Nodes, residuals: Column, parents: Sums | None) -> Sums:
        """For the level below `parents`, or for the root."""
        nodes = 1 if parents is None else 2 * parents.shape[1]
        node, residuals = (each.reshape(self._weights.shape) for each in (node, residuals))
        if self._runs is None or nodes > MOST_NODES_FOR_RUNS:
            return self._by_rows(node.astype(jnp.int32), nodes, residuals)
        left = self._by_runs(self._runs, node, range(0, nodes, 2), residuals, parents is None)
        if parents is None:
            return left
        right = parents - left
        # An empty bin must be exactly empty, or rounding would choose among equal thresholds.
        right = jnp.where(right[1:] > 64 * jnp.finfo(left.dtype).eps * parents[1:], right, 0)
        return jnp.stack([left, right], axis=2).reshape(2, nodes, *left.shape[2:])

    def _by_runs(
        self, runs: Runs, node: Array, wanted: range, residuals: Array, is_root: bool
    ) -> Sums:
        width, bins = len(self._binned), self._bins

        def of_runs(features: Array, chunk: Array) -> tuple[Array, Array]:
            bin, rows, weights = (_part(each, features, chunk) for each in runs)
            own_node, own_residuals = (pick(each[chunk], rows) for each in (node, residuals))
            parts = [
                each if is_root else jnp.where(own_node == number, each, 0)
                for each in (jnp.where(weights > 0, own_residuals, 0), weights)
                for number in wanted
            ]
            # One reduction for all the sums fetches each row once.
            zeros = [jnp.zeros((), weights.dtype)] * len(parts)
            sums = jax.lax.reduce(parts, zeros, lambda *two: jax.tree.map(jnp.add, *two), (2,))
            return features[:, None] * bins + bin, jnp.stack(sums, axis=-1)

        sums = self._add_up(of_runs, jnp.zeros((width * bins, 2 * len(wanted)), residuals.dtype))
        return sums.T.reshape(2, len(wanted), width, bins)

    def _by_rows(self, node: Array, nodes: int, residuals: Array) -> Sums:
        width, bins = len(self._binned), self._bins
        lane = jnp.arange(node.size, dtype=jnp.int32).reshape(node.shape) % LANES
        first_cell = (lane * nodes + node) * width * bins
        summands = jnp.stack([residuals, self._weights], axis=-1)

        def of_rows(features: Array, chunk: Array) -> tuple[Array, Array]:
            cell = features[:, None] * bins + _part(self._binned, features, chunk)
            return cell + first_cell[chunk][None], jnp.broadcast_to(
                summands[chunk], (*cell.shape, 2)
            )

        empty = jnp.zeros((LANES * nodes * width * bins, 2), residuals.dtype)
        first, *others = jnp.split(self._add_up(of_rows, empty), LANES)
        return sum(others, first).T.reshape(2, nodes, width, bins)

    def _add_up(
        self, cells_and_summands: Callable[..., tuple[Array, Array]], empty: Array
    ) -> Array:
        def add(number: Array, sums: Array) -> Array:
            chunk, group = jax.lax.div(number, self._groups), jax.lax.rem(number, self._groups)
            features = jax.lax.dynamic_slice_in_dim(self._varying, group, self._together)
            return add_at(sums, *cells_and_summands(features, chunk))

        return jax.lax.fori_loop(0, self._groups * self._used_chunks, add, empty)


def chunk_shape(rows: int, width: int) -> tuple[int, int]:
    """How many equal chunks hold the rows, and their size."""
    cached = CPU_CHUNK if rows < FEWEST_ROWS_FOR_RUNS else CPU_CHUNK_FOR_RUNS
    chunks = -(-rows // min(block_size(rows, ENTRIES * width, cpu=cached), LARGEST_CHUNK))
    return chunks, -(-rows // chunks)


def add_at(sums: Array, index: Array, summands: Array) -> Array:
    return sums.at[index].add(summands, **_IN_BOUNDS)


def pick(values: Array, index: Array) -> Array:
    return values.at[index].get(**_IN_BOUNDS)


def _part(array: Array, features: Array, chunk: Array) -> Array:
    return array[features[0], chunk][None] if len(features) == 1 else array[features, chunk]


def _runs(binned: UInt8[Array, " row"], weights: Column, bins: int) -> Runs:
    size = len(binned)
    keys = binned.astype(jnp.int32) * size + jnp.arange(size, dtype=jnp.int32)
    keys = jax.lax.sort(keys, is_stable=False)
    starts = jnp.searchsorted(keys, jnp.arange(bins + 1, dtype=jnp.int32) * size)
    counts = -(-jnp.diff(starts) // RUN)
    ends, run = jnp.cumsum(counts), jnp.arange(size // RUN + bins, dtype=jnp.int32)
    bin = jnp.minimum(jnp.searchsorted(ends, run, side="right"), bins - 1)
    first = starts[bin] + (run - (ends - counts)[bin]) * RUN
    place = first[:, None] + jnp.arange(RUN, dtype=jnp.int32)[None]
    rows = jax.lax.rem(keys.at[place].get(mode="clip"), jnp.int32(size))
    return Runs(bin, rows, jnp.where(place < starts[bin + 1][:, None], pick(weights, rows), 0))
