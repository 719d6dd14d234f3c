"""The two samples as one table, and what must hold of it before anything is fitted."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcause.core.attribution.columns import Extent
from jaxcause.core.attribution.structure import Model
from jaxcause.core.checks import SettingError
from jaxcause.core.inputs import as_floats

Pair = tuple[ArrayLike, ArrayLike]

_NOTABLE_SHARE = 0.1
_MOST_CELLS, _ROWS_A_CELL = 2**16, 10


class Sample(NamedTuple):
    """The causes in causal order, the outcome, and optional weights. A weight of 0 is padding."""

    causes: Float[Array, "row cause"]
    outcome: Float[Array, " row"]
    weights: Float[Array, " row"] | None = None


class Given(NamedTuple):
    """The old sample's rows and then the new one's. Padding has no weight and no copies.

    A row stands for `copies` rows, each of which has its weight.
    """

    table: Float[Array, "row column"]
    outcome: Float[Array, " row"]
    weights: Float[Array, " row"]
    copies: Float[Array, " row"]
    is_new: Bool[Array, " row"]

    @property
    def is_real(self) -> Bool[Array, " row"]:
        return self.weights > 0

    @property
    def masses(self) -> Float[Array, "2 row"]:
        """The weight of all of a row's copies, in the old sample and in the new."""
        return jnp.stack([~self.is_new, self.is_new]) * (self.weights * self.copies)[None]


class Census(NamedTuple):
    """What decides whether there can be an answer at all. The pairs are for old and new.

    `is_valid` says that all values are finite, weights are not negative, counts are whole and
    codes are in range. `units` are rows or clusters, and `fewest` counts the rows in the emptiest
    fold. `outside` is the share of a sample beyond the other's range in each column, where that
    is a concern, else 0. `unmatched` counts the rows that are set apart.
    """

    is_valid: Bool[Array, ""]
    units: Int[Array, " 2"]
    fewest: Int[Array, " 2"]
    scored: Int[Array, " 2"]
    smaller_share: Float[Array, ""]
    outside: Float[Array, "2 column"]
    unmatched: Int[Array, " 2"]

    def refusals(self, clip: float) -> tuple[Bool[Array, ""], ...]:
        """Too few units for an error, too few for the folds, or a clip that nearly all reach."""
        return self.units.min() < 2, self.fewest.min() == 0, self.smaller_share <= clip

    def is_usable(self, clip: float) -> Bool[Array, ""]:
        return self.is_valid & ~jnp.stack(self.refusals(clip)).any()


def check_shapes(old: Sample, new: Sample, counts: Pair | None) -> None:
    for sample, count in zip((old, new), counts or (None, None), strict=True):
        rows, width = np.shape(sample.outcome), np.shape(old.causes)[1:]
        is_table = len(rows) == len(width) == 1 and np.shape(sample.causes) == rows + width
        if not is_table or (sample.weights is not None and np.shape(sample.weights) != rows):
            raise SettingError(
                "A sample needs causes[row, column], outcome[row] and weights[row], with the same"
                f" columns in both, but one has the shapes {jax.tree.map(np.shape, sample)}."
            )
        if counts is not None and np.shape(count) != rows:  # type: ignore[arg-type]
            raise SettingError("counts must be two arrays, with a number for each row of a sample.")


def joined(old: Sample, new: Sample, counts: Pair | None, model: Model) -> Given:
    """The model's columns, in one float type and with zeros for padding."""
    ones = [jnp.ones(len(each.outcome), bool) for each in (old, new)]
    given = (o if s.weights is None else s.weights for o, s in zip(ones, (old, new), strict=True))
    arrays = as_floats(old.causes, new.causes, old.outcome, new.outcome, *given)
    table, outcome, weights = (jnp.concatenate(arrays[at : at + 2]) for at in (0, 2, 4))
    if len(model.columns) < table.shape[1]:
        table = table[:, np.array(model.columns)]
    copies = jnp.concatenate([jnp.asarray(each, weights.dtype) for each in counts or ones])
    is_used = (weights != 0) & (copies != 0)
    outcome, weights, copies = (jnp.where(is_used, each, 0) for each in (outcome, weights, copies))
    is_new = jnp.arange(len(table)) >= len(old.outcome)
    return Given(jnp.where(is_used[:, None], table, 0), outcome, weights, copies, is_new)


def is_valid(given: Given, extent: Extent, levels: Sequence[int]) -> Bool[Array, ""]:
    table, outcome, weights, copies, _ = given
    is_sound = jnp.isfinite(table)
    if max(levels) > 2:
        counts = np.array(levels, np.int32)[None]
        is_sound &= (counts <= 2) | (table == jnp.clip(jnp.round(table), 0, counts - 1))
    is_counted = (weights >= 0) & (copies == jnp.abs(jnp.round(copies)))
    is_sound &= (jnp.isfinite(outcome + weights + copies) & is_counted)[:, None]
    return is_sound.all() & (extent.has_two_values | ~np.isin(levels, (1, 2))).all()


def category_codes(
    table: Float[Array, "row column"], extent: Extent, levels: Sequence[int]
) -> Int[Array, "row column"]:
    """Of two values, whichever they are, the higher is 1. Numbers are all 0."""
    counts = np.array(levels, np.int32)[None]
    is_higher = (counts == 2) & (table > extent.low[None])
    return jnp.where(counts > 2, table, is_higher).astype(jnp.int32)


def matched_rows(
    given: Given, codes: Int[Array, "row column"], levels: Sequence[int]
) -> Bool[Array, " row"]:
    """The rows whose categories are all in both samples.

    Setting rows apart can leave another category in one sample, so this repeats until none does.
    """
    coded = np.flatnonzero(np.greater(levels, 1))
    offsets = np.cumsum([0, *np.take(levels, coded)], dtype=np.int32)
    codes = codes[:, coded] + offsets[None, :-1]
    places = 2 * codes + given.is_new[:, None]

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        is_kept = state[0]
        is_found = jnp.zeros(2 * offsets[-1], bool).at[places].max(is_kept[:, None])
        is_matched = is_kept & is_found.reshape(-1, 2).all(axis=1)[codes].all(axis=1)
        return is_matched, (is_matched != is_kept).any()

    return jax.lax.while_loop(lambda state: state[1], narrow, (given.is_real, jnp.array(True)))[0]


def are_cells_filled(
    given: Given,
    codes: Int[Array, "row column"],
    is_kept: Bool[Array, " row"],
    levels: Sequence[int],
) -> Bool[Array, ""] | None:
    """Whether each combination that occurs has some rows in both samples. None with numbers."""
    if not 0 < (cells := math.prod(levels)) <= _MOST_CELLS:
        return None
    place = 2 * codes @ np.cumprod([1, *levels[:-1]], dtype=np.int32) + given.is_new
    rows = jax.ops.segment_sum(given.copies * is_kept, place, 2 * cells).reshape(cells, 2)
    return ((rows.min(axis=1) >= _ROWS_A_CELL) | (rows.max(axis=1) == 0)).all()


def row_scales(given: Given, keep_totals: bool) -> tuple[Float[Array, " 2"], Float[Array, ""]]:
    """The factors that make weights add up to their effective number of rows, a penalty's unit.

    Two surveys may use weights of different magnitudes. Only the pooling of covariates depends on
    that, and elsewhere it would push every probability to the clip. Also the smaller one's share.
    """
    largest = given.weights.max()
    weights = given.weights / largest
    sides = jnp.stack([~given.is_new, given.is_new]) * given.copies[None]
    rows, totals, squares = jnp.stack([weights > 0, weights, weights**2]) @ sides.T
    means = totals / rows
    means = jnp.where((means.max() > 5 * means.min()) & (not keep_totals), means, 1)
    totals, squares = totals / means, squares / means**2
    return totals.sum() / squares.sum() / means / largest, totals.min() / totals.sum()


def outside(
    table: Float[Array, "row column"], copies: Float[Array, " row"], old_rows: int
) -> Float[Array, "2 column"]:
    def share(own: slice, other: slice) -> Array:
        low, high, _ = Extent.of(table[other], copies[other] > 0)
        is_out = (table[own] < low[None]) | (high[None] < table[own])
        found = jnp.where(is_out, copies[own, None], 0).sum(axis=0) / copies[own].sum()
        # Chance alone gives 2 over the other's rows.
        return jnp.where((found > _NOTABLE_SHARE) & (found * copies[other].sum() > 10), found, 0)

    old, new = slice(old_rows), slice(old_rows, None)
    return jnp.stack([share(old, new), share(new, old)])
