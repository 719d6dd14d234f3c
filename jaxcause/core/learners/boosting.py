"""Gradient boosting of regression trees, grown level by level from histograms."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcause.core.learners.rows import (
    Column,
    Features,
    Scalar,
    base_log_odds,
    prepare,
    ratio_or_zero,
    unbatched_on_cpu,
)
from jaxcause.options import check_integer, check_number

MAX_LOG_ODDS_STEP = 10.0  # a Newton step overshoots where a leaf has almost no curvature


class Trees(NamedTuple):
    """Full binary trees, with nodes in breadth-first order. Rows above a threshold go right."""

    base: Scalar
    feature: Int[Array, "tree node"]
    threshold: Float[Array, "tree node"]
    value: Float[Array, "tree leaf"]


@dataclass(frozen=True)
class Boosting:
    """Friedman's gradient boosting, on at most `bins` bins of each column.

    A leaf holds at least the weight of `min_leaf` average rows.
    """

    trees: int = 100
    depth: int = 3
    learning_rate: float = 0.1
    min_leaf: int = 5
    bins: int = 64

    def __post_init__(self) -> None:
        check_integer("trees", self.trees, 1, 10_000)
        check_integer("depth", self.depth, 1, 8)
        check_number("learning_rate", self.learning_rate, 0)
        check_number("learning_rate", self.learning_rate, 0, 1, closed=True)
        check_integer("min_leaf", self.min_leaf, 1)
        check_integer("bins", self.bins, 2, 256)

    def regress(
        self, key: PRNGKeyArray, features: Features, target: Column, weights: Column
    ) -> Trees:
        return _fit(self, False, features, target, weights)

    def classify(
        self, key: PRNGKeyArray, features: Features, target: Column, weights: Column
    ) -> Trees:
        return _fit(self, True, features, target, weights)

    def predict(self, model: Trees, features: Features) -> Column:
        return _predict(self.depth, model, features)


@partial(jax.jit, static_argnums=(0, 1))
def _fit(
    settings: Boosting, is_logistic: bool, features: Features, target: Column, weights: Column
) -> Trees:
    features, target, shares = prepare(features, target, weights)
    columns = features.T if features.shape[1] else jnp.zeros_like(target)[None]
    edges = jax.vmap(lambda column: _edges(column, shares > 0, settings.bins))(columns)
    binned = jax.vmap(jnp.searchsorted)(edges, columns)
    boost = unbatched_on_cpu(partial(_boost, settings, is_logistic))
    base, feature, last_left_bin, value = boost(binned, target, shares)
    return Trees(base, feature, edges[feature, last_left_bin], value)


def _edges(column: Column, is_used: Array, bins: int) -> Float[Array, " bin"]:
    """The upper end of each bin, midway between two values; the last is infinite.

    Every distinct value has its own bin if there is room. Otherwise bins hold fewer values towards
    the ends, where values lie far apart.
    """
    ordered = jnp.sort(jnp.where(is_used, column, jnp.inf), stable=False)
    ordered = jnp.append(ordered, jnp.inf)
    gaps_before = jnp.cumsum((ordered[1:] > ordered[:-1]) & (ordered[1:] < jnp.inf))
    spare = jnp.maximum(gaps_before[-1] - (bins - 1), 0)
    spacing = (1 - np.cos(np.pi * (np.arange(bins - 1) + 0.5) / (bins - 1))) / 2
    gap = np.arange(1, bins) + jnp.round(spacing.astype(np.float32) * spare).astype(int)
    below = jnp.minimum(jnp.searchsorted(gaps_before, gap), len(column) - 1)
    return jnp.append(ordered[below] / 2 + ordered[below + 1] / 2, jnp.inf)


def _boost(
    settings: Boosting,
    is_logistic: bool,
    binned: Int[Array, "feature row"],
    target: Column,
    shares: Column,
) -> tuple[Scalar, Array, Array, Array]:
    base = base_log_odds(target, shares) if is_logistic else shares @ target
    least = (settings.min_leaf - 0.5) / (shares > 0).sum().astype(shares.dtype)
    bins = settings.bins
    width, rows = binned.shape
    cell = binned + bins * jnp.arange(width, dtype=jnp.int32)[:, None]

    def add_tree(fitted: Column, _: None) -> tuple[Column, tuple[Array, Array, Array]]:
        mean = jax.nn.sigmoid(fitted) if is_logistic else fitted
        residual = shares * (target - mean)
        both = jnp.stack([residual, shares], axis=-1)
        node = jnp.zeros(rows, jnp.int32)
        features, cuts = [], []
        for level in range(settings.depth):
            sums = jnp.zeros((2**level * width * bins, 2), shares.dtype)
            sums = sums.at[cell + node * (width * bins)].add(both, mode="promise_in_bounds")
            feature, cut = _best_splits(sums.reshape(-1, width, bins, 2), least)
            node = 2 * node + (binned[feature[node], jnp.arange(rows)] > cut[node])
            features.append(feature)
            cuts.append(cut)
        curvature = shares * mean * (1 - mean) if is_logistic else shares
        sums = jnp.zeros((2**settings.depth, 2), shares.dtype)
        sums = sums.at[node].add(jnp.stack([residual, curvature], -1), mode="promise_in_bounds")
        step = ratio_or_zero(sums[:, 0], sums[:, 1])
        if is_logistic:
            step = jnp.clip(step, -MAX_LOG_ODDS_STEP, MAX_LOG_ODDS_STEP)
        value = settings.learning_rate * step
        return fitted + value[node], (jnp.concatenate(features), jnp.concatenate(cuts), value)

    _, trees = jax.lax.scan(add_tree, jnp.full_like(target, base), length=settings.trees)
    return base, *trees


def _best_splits(sums: Array, least: Scalar) -> tuple[Array, Array]:
    nodes, _, bins, _ = sums.shape
    left = jnp.cumsum(sums, axis=2)
    right = left[:, :, -1:] - left
    gain = left[..., 0] ** 2 / left[..., 1] + right[..., 0] ** 2 / right[..., 1]
    gain = jnp.where((left[..., 1] >= least) & (right[..., 1] >= least), gain, -1)
    gain = gain.reshape(nodes, -1)
    best = jnp.where(gain.max(1) > 0, gain.argmax(1), bins - 1).astype(jnp.int32)
    return best // bins, best % bins


@partial(jax.jit, static_argnums=0)
def _predict(depth: int, model: Trees, features: Features) -> Column:
    rows = len(features)
    columns = features.T if features.shape[1] else jnp.zeros((1, rows))

    def add_tree(total: Column, tree: tuple[Array, Array, Array]) -> tuple[Column, None]:
        feature, threshold, value = tree
        node = jnp.zeros(rows, jnp.int32)
        for _ in range(depth):
            node = 2 * node + 1 + (columns[feature[node], jnp.arange(rows)] > threshold[node])
        return total + value[node - len(feature)], None

    return jax.lax.scan(add_tree, jnp.full(rows, model.base), model[1:])[0]
