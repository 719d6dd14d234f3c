"""The first step: both samples encoded, dealt to folds and laid out in tiles."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcause.core.attribution import columns as encoding
from jaxcause.core.attribution import folds as dealing
from jaxcause.core.attribution.basis import DEGREES, Dictionary, check_size, dictionary
from jaxcause.core.attribution.layout import Layout, grouped, interleaved, padded_size
from jaxcause.core.attribution.rows import Rows, cross_fitting, single_split
from jaxcause.core.attribution.settings import Settings
from jaxcause.core.attribution.structure import Model, model_of
from jaxcause.core.checks import SettingError
from jaxcause.core.device import jit
from jaxcause.core.inputs import as_floats

_TUNING_FOLDS = 5
_NOTABLE_SHARE = 0.1


class Sample(NamedTuple):
    """The causes in causal order, the outcome, and optional weights. A weight of 0 is padding."""

    causes: Float[Array, "row cause"]
    outcome: Float[Array, " row"]
    weights: Float[Array, " row"] | None = None


class Tiles(NamedTuple):
    columns: Float[Array, "row column"]
    outcome: Float[Array, " row"]
    rows: Rows


class Census(NamedTuple):
    """What decides whether there can be an answer at all. The pairs are for old and new.

    `is_valid` says that all values are finite, weights are not negative and codes are in range.
    `units` are rows or clusters, and `fewest` counts the rows in the emptiest fold. `outside` is
    the share of a sample beyond the other's range in each column, where that is a concern, else 0.
    """

    is_valid: Bool[Array, ""]
    units: Int[Array, " 2"]
    fewest: Int[Array, " 2"]
    scored: Int[Array, " 2"]
    smaller_share: Float[Array, ""]
    outside: Float[Array, "2 column"]

    def refusals(self, clip: float) -> tuple[Bool[Array, ""], ...]:
        """Too few units for an error, too few for the folds, or a clip that nearly all reach."""
        return self.units.min() < 2, self.fewest.min() == 0, self.smaller_share <= clip

    def is_usable(self, clip: float) -> Bool[Array, ""]:
        return self.is_valid & ~jnp.stack(self.refusals(clip)).any()


class Tuning(NamedTuple):
    """What "auto" needs. `tiles` are the training rows in folds, unless the main tiles serve.

    `source` is their place in the main tiles.
    """

    is_admitted: Bool[Array, " term"]
    is_unbounded: Bool[Array, " term"]
    tiles: Tiles | None
    source: Int[Array, " row"] | None
    has_enough_rows: Bool[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """`source` is a tiled row's place in the two samples, and `unit` its or its cluster's rank.

    In `merged`, rows that a classifier cannot tell apart are one, where that saves work. `size`
    is the number of rows once padded, which sets the basis of "auto".
    """

    tiles: Tiles
    source: Int[Array, " row"]
    unit: Int[Array, " row"]
    merged: Tiles | None
    tuning: Tuning | None
    census: Census
    model: Model = field(metadata={"static": True})
    size: int = field(metadata={"static": True})
    is_clustered: bool = field(metadata={"static": True})

    @property
    def dictionary(self) -> Dictionary:
        return dictionary(self.model, self.size)

    @property
    def column_blocks(self) -> Int[np.ndarray, " column"]:
        """The block of each encoded column. The waves that follow them have none."""
        return np.take(self.model.blocks, encoding.encoded_origins(self.model.levels))


def prepare(
    key: PRNGKeyArray,
    old: Sample,
    new: Sample,
    settings: Settings,
    cluster: tuple[ArrayLike, ArrayLike] | None = None,
) -> Data:
    for sample in old, new:
        rows, width = np.shape(sample.outcome), np.shape(old.causes)[1:]
        is_table = len(rows) == len(width) == 1 and np.shape(sample.causes) == rows + width
        if not is_table or (sample.weights is not None and np.shape(sample.weights) != rows):
            raise SettingError(
                "A sample needs causes[row, column], outcome[row] and weights[row], with the same"
                f" columns in both, but one has the shapes {jax.tree.map(np.shape, sample)}."
            )
    model = model_of(settings, np.shape(old.causes)[1])
    learners = settings.regressor_used, settings.classifier_used
    bases = [each for each in learners if isinstance(each, str)]
    for name in bases:
        check_size(model, name, 1 if settings.split else settings.folds)
    return _prepare(
        key,
        old,
        new,
        cluster,
        model=model,
        folds=settings.folds,
        split=settings.split,
        is_tuned="auto" in bases,
        is_unpenalised=sum(name in DEGREES for name in bases) == 2,
    )


@jit(static_argnames=("model", "folds", "split", "is_tuned", "is_unpenalised"))
def _prepare(
    key: PRNGKeyArray,
    old: Sample,
    new: Sample,
    cluster: tuple[Array, Array] | None,
    *,
    model: Model,
    folds: int,
    split: tuple[float, ...] | None,
    is_tuned: bool,
    is_unpenalised: bool,
) -> Data:
    sizes = len(old.outcome), len(new.outcome)
    size = sum(padded_size(each, folds) for each in sizes)
    table, outcome, weights, is_valid = _joined(old, new, model)
    is_new, is_real = jnp.arange(len(table)) >= sizes[0], weights > 0
    weights, smaller_share = _in_rows(weights, sizes[0], keep_totals=model.is_adjusted)
    extent = encoding.Extent.of(table, is_real)
    if (is_binary := np.isin(model.levels, (1, 2))).any():
        is_valid &= (extent.has_two_values | ~is_binary).all()

    prints = dealing.fingerprints(table, extent, model.levels, outcome, weights)
    if cluster is None:
        dealt, codes = dealing.deal_rows(key, prints, is_new, is_real), jnp.arange(len(table))
    else:
        dealt, codes = dealing.deal_clusters(key, prints, jnp.concatenate(cluster), is_new, is_real)
    trains = cross_fitting(folds) if split is None else single_split()
    if cluster is None and split is None:
        layout, unit = interleaved(dealt, sizes, folds)
    else:
        rank = dealt.ranks[codes]
        part = dealt.parts(folds, split)[rank]
        layout = grouped(is_new, part, is_real, trains.shape[1], rank, prints)
        unit = rank[layout.source]

    scale = encoding.scale_by_moments if is_unpenalised else encoding.scale_by_quantiles
    scaling, waves = scale(table, is_real, extent), dictionary(model, size).waves if is_tuned else 0
    columns = encoding.encode(table[layout.source], scaling, model.levels, waves)
    tiles = Tiles(columns, outcome[layout.source], layout.rows(weights, trains))
    tuning = (
        _tuning(dictionary(model, size), scaling, extent, tiles, layout, unit) if is_tuned else None
    )
    census = Census(
        is_valid,
        units=dealt.sizes[:3:2] + dealt.sizes[dealing.BOTH],
        fewest=layout.counts[: None if split is None or split[1] else 2].min(axis=0),
        scored=layout.counts[: len(trains)].sum(axis=0),
        smaller_share=smaller_share,
        outside=_outside(table, is_real, sizes[0]),
    )
    merged = _merged(tiles, model)
    return Data(
        tiles, layout.source, unit, merged, tuning, census, model, size, cluster is not None
    )


def _joined(old: Sample, new: Sample, model: Model) -> tuple[Any, ...]:
    """The used columns, the outcome and the weights, with zeros for padding; and their validity."""
    given = (jnp.ones(len(s.outcome), bool) if s.weights is None else s.weights for s in (old, new))
    arrays = as_floats(old.causes, new.causes, old.outcome, new.outcome, *given)
    table, outcome, weights = (jnp.concatenate(arrays[at : at + 2]) for at in (0, 2, 4))
    if len(model.columns) < table.shape[1]:
        table = table[:, np.array(model.columns)]
    table, outcome = jnp.where(weights[:, None] != 0, table, 0), jnp.where(weights != 0, outcome, 0)
    is_valid = jnp.isfinite(table)
    if max(model.levels) > 2:
        levels = np.array(model.levels, np.int32)[None]
        is_valid &= (levels <= 2) | (table == jnp.clip(jnp.round(table), 0, levels - 1))
    is_valid &= (jnp.isfinite(outcome + weights) & (weights >= 0))[:, None]
    return table, outcome, weights, is_valid.all()


def _in_rows(
    weights: Float[Array, " row"], old_rows: int, keep_totals: bool
) -> tuple[Float[Array, " row"], Float[Array, ""]]:
    """Weights that add up to their effective number of rows, which is the unit of a penalty.

    Two surveys may use weights of different magnitudes. Only the pooling of covariates depends on
    that, and elsewhere it would push every probability to the clip. Also the smaller one's share.
    """
    is_new = jnp.arange(len(weights)) >= old_rows
    weights = weights / weights.max()
    sides = jnp.stack([~is_new, is_new]).astype(weights.dtype)
    rows, totals, squares = jnp.stack([weights > 0, weights, weights**2]) @ sides.T
    means = totals / rows
    means = jnp.where((means.max() > 5 * means.min()) & (not keep_totals), means, 1)
    totals, squares = totals / means, squares / means**2
    factors = totals.sum() / squares.sum() / means
    return weights * jnp.where(is_new, factors[1], factors[0]), totals.min() / totals.sum()


def _outside(
    table: Float[Array, "row column"], is_real: Bool[Array, " row"], old_rows: int
) -> Float[Array, "2 column"]:
    def share(own: slice, other: slice) -> Array:
        low, high, _ = encoding.Extent.of(table[other], is_real[other])
        is_out = is_real[own, None] & ((table[own] < low[None]) | (high[None] < table[own]))
        found = is_out.sum(axis=0, dtype=table.dtype) / is_real[own].sum()
        # Chance alone gives 2 over the other's rows.
        return jnp.where((found > _NOTABLE_SHARE) & (found * is_real[other].sum() > 10), found, 0)

    old, new = slice(old_rows), slice(old_rows, None)
    return jnp.stack([share(old, new), share(new, old)])


def _tuning(
    terms: Dictionary,
    scaling: encoding.Scaling,
    extent: encoding.Extent,
    tiles: Tiles,
    layout: Layout,
    unit: Int[Array, " row"],
) -> Tuning:
    """Columns with few values get no square or spline, and few rows get few terms."""
    assert scaling.has_spline is not None
    left, right = terms.basis.products
    is_flat_square = (left == right) & (terms.is_straight & extent.has_two_values[None]).any(axis=1)
    is_flat_wave = (terms.is_waved & ~scaling.has_spline[None]).any(axis=1)
    is_admitted = (terms.least_rows <= layout.counts.sum()) & ~is_flat_square & ~is_flat_wave
    is_unbounded = (terms.is_straight & scaling.has_spline[None]).any(axis=1)
    rows = tiles.rows
    if len(rows.trains) > 2:
        return Tuning(is_admitted, is_unbounded, None, None, jnp.array(True))
    is_trained = rows.weights_in(rows.trains.sum(axis=0)) > 0
    again = grouped(
        rows.per_row(rows.sample), unit % _TUNING_FOLDS, is_trained, _TUNING_FOLDS, unit
    )
    folded = again.rows(rows.weights, cross_fitting(_TUNING_FOLDS))
    own = Tiles(tiles.columns[again.source], tiles.outcome[again.source], folded)
    return Tuning(is_admitted, is_unbounded, own, again.source, again.counts.min() > 0)


def _merged(tiles: Tiles, model: Model) -> Tiles | None:
    """A tile for each group, with a row for each combination of categories."""
    columns, _, rows = tiles
    shape, groups = [max(count, 2) for count in model.levels], 2 * rows.trains.shape[1]
    cells = math.prod(shape)
    if 0 in model.levels or 2 * cells * groups > len(columns):
        return None
    origin = encoding.encoded_origins(model.levels)
    code = np.where(
        np.greater(shape, 2)[origin], np.arange(len(origin)) - np.searchsorted(origin, origin), 1
    )
    steps = code * np.cumprod([1, *shape])[origin]
    cell = jnp.where(columns > 0, steps.astype(np.int32)[None], 0).sum(axis=1)
    table = jnp.zeros((cells, len(origin)), columns.dtype).at[cell].set(columns)
    place = cells * rows.per_row(2 * rows.part + rows.sample) + cell
    weights = jax.ops.segment_sum(rows.weights, place, cells * groups)
    group = jnp.arange(groups, dtype=jnp.int32)
    merged = Rows(weights, group % 2, group // 2, rows.trains)
    return Tiles(jnp.tile(table, (groups, 1)), jnp.zeros_like(weights), merged)
