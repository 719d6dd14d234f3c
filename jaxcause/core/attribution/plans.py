"""Which rows each fit sees: the folds that are scored, and those on which "auto" chooses.

Each scored fold gets an even share of every category. Left to chance, a fold's surplus of a
category is its training rows' deficit, and the seed would move an idle cause's share by most of
its error. Cross-validation needs that very noise, so it then has folds of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxcause.core.attribution import copies as sharing
from jaxcause.core.attribution import folds as dealing
from jaxcause.core.attribution.columns import Extent
from jaxcause.core.attribution.given import Given
from jaxcause.core.attribution.layout import Layout, grouped, interleaved, repeated
from jaxcause.core.attribution.rows import cross_fitting, single_split

_TUNING_FOLDS = 5
_MOST_REPEATED = 2**16


class Marks(NamedTuple):
    """What tells rows apart, and how many rows each sample has."""

    extent: Extent
    codes: Int[Array, "given column"]
    levels: Sequence[int]
    sizes: tuple[int, int]


class Plan(NamedTuple):
    """`unit` is each tiled row's or its cluster's rank, and `clusters` counts each sample's."""

    layout: Layout
    unit: Int[Array, " row"]
    tuning: Layout | None
    clusters: Int[Array, " 2"] | None = None


def affordable_folds(folds: int, rows: int) -> int:
    """A row with a count is in every fold, so a large table of them gets two folds."""
    return folds if folds * rows <= _MOST_REPEATED else min(folds, 2)


def plan(
    key: PRNGKeyArray,
    given: Given,
    marks: Marks,
    cluster: Int[Array, " given"] | None,
    folds: int,
    split: Sequence[float] | None,
    *,
    is_counted: bool,
    is_tuned: bool,
) -> Plan:
    is_new, copies, is_real = given.is_new, given.copies, given.is_real
    prints, cells = dealing.fingerprints(given, *marks[:3])
    trains = cross_fitting(folds) if split is None else single_split()
    if cluster is None:
        dealt, codes = dealing.deal_rows(key, prints, is_new, is_real), jnp.arange(len(prints))
        if is_counted:
            return _of_counts(key, given, dealt, cells, marks.sizes, folds, split, is_tuned)
    else:
        dealt, codes = dealing.deal_clusters(key, prints, cluster, is_new, is_real)

    if cluster is None and split is None:
        if folds > 1 and max(marks.levels) > 2:
            layout, _ = interleaved(dealt.by_cell(cells), marks.sizes, folds, copies.dtype)
            tuning, _ = interleaved(dealt, marks.sizes, _TUNING_FOLDS, copies.dtype)
            return Plan(layout, dealt.ranks[layout.source], tuning if is_tuned else None)
        layout, unit = interleaved(dealt, marks.sizes, folds, copies.dtype)
    else:
        rank = dealt.ranks[codes]
        layout = grouped(is_new, dealt.parts(folds, split)[rank], copies, trains, rank, prints)
        unit = rank[layout.source]
    clusters = None if cluster is None else dealt.sizes[:3:2] + dealt.sizes[dealing.BOTH]
    is_enough = len(trains) > 2 or not is_tuned
    return Plan(layout, unit, None if is_enough else _refolded(layout, unit), clusters)


def _refolded(layout: Layout, unit: Int[Array, " row"]) -> Layout:
    """The training rows, in enough folds to choose on."""
    rows = layout.rows(None)
    trained = rows.weights_in(rows.trains.any(axis=0))
    trains = cross_fitting(_TUNING_FOLDS)
    again = grouped(rows.per_row(rows.sample), unit % _TUNING_FOLDS, trained, trains, unit)
    return again._replace(source=layout.source[again.source])


def _of_counts(
    key: PRNGKeyArray,
    given: Given,
    dealt: dealing.Deal,
    cells: Array,
    sizes: tuple[int, int],
    folds: int,
    split: Sequence[float] | None,
    is_tuned: bool,
) -> Plan:
    rank, trained = dealt.ranks, given.copies
    split_key, tuning_key = jax.random.split(key)
    if split is None:
        held = sharing.in_turn(given.copies, dealt.by_cell(cells).order, folds)
        layout = repeated(held, sizes, cross_fitting(folds))
    else:
        trained, calibrated, scored = sharing.at_random(split_key, given.copies, rank, split)
        layout = repeated(jnp.stack([scored, trained, calibrated]), sizes, single_split())
    tuning = None
    if is_tuned:
        parts = affordable_folds(_TUNING_FOLDS, sum(sizes))
        held = sharing.at_random(tuning_key, trained, rank, [1] * parts)
        tuning = repeated(held, sizes, cross_fitting(parts))
    part = layout.rows(None).per_row(layout.part)
    return Plan(layout, rank[layout.source] * layout.trains.shape[1] + part, tuning)
