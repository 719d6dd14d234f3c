"""The samples as the core wants them: encoded, dealt to folds and laid out in tiles."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.attribution.causes import CausalModel
from jaxcause.attribution.encoding import Variable, cell_codes, encode, read_variables
from jaxcause.attribution.folds import Dealer, fingerprints
from jaxcause.attribution.samples import Samples
from jaxcause.core.attribution.basis import Column
from jaxcause.core.attribution.rows import Rows, cross_fitting, lay_out, single_split
from jaxcause.core.padding import bucket_size
from jaxcause.errors import AssumptionWarning, InputError, Notes
from jaxcause.options import counted
from jaxcause.tables.columns import label_codes, numeric_values

_TUNING_FOLDS = 5
_FEW_CLUSTERS = 30


class Tiled(NamedTuple):
    """Some rows in the core's layout. `source` says which row each is; padding weighs nothing."""

    columns: Any
    rows: Rows
    source: NDArray[np.intp]


@dataclass(frozen=True)
class Prepared:
    """Everything about the data that the fits and the result need. Arrays are one entry a row.

    Tiles follow `dealt_order`, so that the bootstrap gives a row the same multiplier wherever it
    stood in the table.
    """

    model: CausalModel
    labels: tuple[str, str]
    variables: list[Variable]
    matrix: NDArray[np.float64]
    described: list[Column]
    outcome: NDArray[np.float64]
    is_new: NDArray[np.bool_]
    weights: NDArray[np.float64]
    unit: NDArray[np.intp]
    dealt_order: NDArray[np.intp]
    is_clustered: bool
    part: NDArray[np.int16]
    trains: NDArray[np.float64]

    @property
    def is_adjusted(self) -> bool:
        return bool(self.model.covariates)

    @property
    def is_scored(self) -> NDArray[np.bool_]:
        return self.part < len(self.trains)

    @cached_property
    def tiled(self) -> Tiled:
        return self._tile(self.dealt_order, self.part, self.weights, self.trains)

    @cached_property
    def tuning(self) -> Tiled | None:
        """The training rows in folds, to choose learners on; None if they are too few."""
        if len(self.trains) > 2:
            return self.tiled
        is_trained = self.trains.sum(axis=0)[self.part] > 0
        chosen = self.dealt_order[is_trained[self.dealt_order]]
        part = self.unit % _TUNING_FOLDS
        if _part_counts(part[chosen], self.is_new[chosen], _TUNING_FOLDS).min() == 0:
            return None
        return self._tile(chosen, part, self.weights, cross_fitting(_TUNING_FOLDS))

    def merged_rows(self) -> tuple[Any, Rows] | None:
        """Rows that a classifier cannot tell apart, merged into one, where that saves work."""
        cells = cell_codes(self.variables) if len(self.part) > 5000 else None
        if cells is None:
            return None
        group = (cells * self.trains.shape[1] + self.part) * 2 + self.is_new
        _, first, group = np.unique(group, return_index=True, return_inverse=True)
        weights = np.bincount(group, self.weights)[group]
        return self._tile(first, self.part, weights, self.trains)[:2]

    @cached_property
    def clustering(self) -> dict[str, Any]:
        """The cluster arguments of `linearize`."""
        if not self.is_clustered:
            return {}
        clusters = bucket_size(int(self.unit.max()) + 1)
        return {"cluster": self.unit[self.tiled.source], "clusters": clusters}

    def _tile(self, chosen: NDArray, part: NDArray, weights: NDArray, trains: NDArray) -> Tiled:
        layout = lay_out(self.is_new[chosen], part[chosen], trains.shape[1])
        source = chosen[layout.source]
        fields: Any = (weights[source] * layout.is_real, layout.sample, layout.part, trains)
        return Tiled(self.matrix.take(source, axis=0), Rows(*fields), source)


def prepare(
    samples: Samples,
    model: CausalModel,
    *,
    cluster: Any,
    folds: int,
    split: list[float] | None,
    seed: int,
    notes: Notes,
) -> Prepared:
    columns, is_new = samples.columns, samples.is_new
    outcome = numeric_values(columns[model.outcome]).copy()
    if np.abs(outcome).max() > 1e70:
        raise InputError(f"Column {model.outcome!r} is too large to square twice. Change its unit.")
    variables = read_variables(columns, model.blocks)
    weights = _in_rows(samples.weights, is_new, keep_totals=bool(model.covariates))
    clusters = None if cluster is None else _cluster_codes(columns[cluster], is_new, notes)
    dealer = Dealer(fingerprints(variables, outcome, weights), is_new, clusters, seed)

    part = (dealer.rank % folds if split is None else dealer.split(split)).astype(np.int16)
    trains = cross_fitting(folds) if split is None else single_split()
    needed = slice(None if split is None or split[1] else 2)
    fewest = _part_counts(part, is_new, trains.shape[1])[needed].min(axis=0)
    if fewest.min() == 0:
        way = f"{folds} folds. Use fewer folds, or folds=1" if split is None else "this split"
        units = "rows" if cluster is None else "clusters"
        raise InputError(
            f"The sample {samples.labels[fewest.argmin()]!r} has too few {units} for {way}."
        )
    return Prepared(
        model,
        samples.labels,
        variables,
        *encode(variables),
        outcome,
        is_new,
        weights,
        dealer.rank,
        dealer.order,
        cluster is not None,
        part,
        trains,
    )


def _part_counts(part: NDArray, is_new: NDArray, parts: int) -> NDArray[np.intp]:
    return np.bincount(2 * part + is_new, minlength=2 * parts).reshape(parts, 2)


def _in_rows(weights: NDArray, is_new: NDArray, keep_totals: bool) -> NDArray[np.float64]:
    """Weights that add up to their effective number of rows, which is the unit of a penalty.

    Two surveys may use weights of different magnitudes. Only the pooling of covariates depends on
    that, and elsewhere it would push every probability to the clip.
    """
    weights = weights / weights.max()
    means = np.bincount(is_new, weights) / np.bincount(is_new)
    if not keep_totals and means.max() > 5 * means.min():
        weights = weights / means[is_new.astype(np.intp)]
    return weights * (weights.sum() / (weights @ weights))


def _cluster_codes(column: pd.Series, is_new: NDArray, notes: Notes) -> NDArray[np.intp]:
    codes, _ = label_codes(column, most=None)
    fewest = min(len(np.unique(codes[side])) for side in (~is_new, is_new))
    found = f"One sample has only {counted(fewest, 'cluster')} in {column.name!r}"
    if fewest < 2:
        raise InputError(f"{found}, so no error can be estimated. Use finer clusters, or none.")
    if fewest < _FEW_CLUSTERS:
        notes.warn(f"{found}, so the intervals are likely too narrow.", AssumptionWarning)
    return codes
