"""Each cause's distribution in the two samples, as tables to plot."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.attribution.encoding import Table, Variable
from jaxcause.attribution.levels import find_levels, find_variable
from jaxcause.attribution.samples import label_text
from jaxcause.errors import InputError

_MOST_PANELS = 24
_MOST_LABELS = 30


def cause_shares(data: Table) -> dict[Any, pd.DataFrame]:
    """For each column, the weighted share of each sample in each category or bin."""
    if len(data.variables) > _MOST_PANELS:
        raise InputError(
            f"{len(data.variables)} columns are too many to plot; the limit is {_MOST_PANELS}."
        )
    sides = _sides(data, True)
    return {variable.name: _shares(variable, sides, data.labels) for variable in data.variables}


def shares_given(data: Table, cause: Any, given: Any, bins: int | None) -> dict[str, pd.DataFrame]:
    """The same for one column, within each level of another."""
    variable, earlier = (find_variable(data, name) for name in (cause, given))
    if data.model.columns.index(earlier.name) >= data.model.columns.index(variable.name):
        raise InputError(
            f"given must come before {cause!r} in the causal order, but {given!r} does not."
        )
    codes, (labels,) = find_levels(data, [earlier], bins)
    if len(present := np.unique(codes)) > _MOST_PANELS:
        raise InputError(
            f"{given!r} has {len(present)} levels, too many to plot; the limit is {_MOST_PANELS}."
        )
    return {
        f"{earlier.name} = {label_text(labels[code])}": _shares(
            variable, _sides(data, codes[:, 0] == code), data.labels
        )
        for code in present
    }


def _sides(data: Table, is_chosen: NDArray[np.bool_] | bool) -> list[NDArray]:
    """The chosen rows' shares of each sample; zeros for a sample that has none."""
    sides = [data.weights * data.copies * is_chosen * (data.is_new == sample) for sample in (0, 1)]
    return [side / (side.sum() or 1) for side in sides]


def _shares(variable: Variable, sides: list[NDArray], samples: tuple[str, str]) -> pd.DataFrame:
    if variable.values is not None and not 0 < len(variable.labels) <= 10:
        edges = np.histogram_bin_edges(variable.values, 30)
        if variable.labels and np.mean(variable.values % 1 == 0) > 0.5:
            step = np.ceil(edges[1] - edges[0])  # Bins must hold equally many whole numbers.
            edges = np.arange(np.floor(edges[0]) - 0.5, edges[-1] + 1.5 * step, step)
        shares = [np.histogram(variable.with_blanks, edges, weights=side)[0] for side in sides]
        return pd.DataFrame(np.transpose(shares), pd.IntervalIndex.from_breaks(edges), samples)
    assert variable.codes is not None
    shares = [np.bincount(variable.codes, side) for side in sides]
    table = pd.DataFrame(np.transpose(shares), list(map(label_text, variable.labels)), samples)
    if len(table) <= _MOST_LABELS:
        return table
    table = table.iloc[np.argsort(-table.to_numpy().sum(axis=1), kind="stable")]
    rest = table.iloc[_MOST_LABELS:].sum().to_frame("(all others)").T
    return pd.concat([table.iloc[:_MOST_LABELS], rest])
