"""Each cause's distribution in the two samples, as tables to plot."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.attribution.encoding import Table, Variable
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
    totals = np.bincount(data.is_new, data.weights)
    sides = [data.weights * (data.is_new == sample) / totals[sample] for sample in (0, 1)]
    return {variable.name: _shares(variable, sides, data.labels) for variable in data.variables}


def _shares(variable: Variable, sides: list[NDArray], samples: tuple[str, str]) -> pd.DataFrame:
    if variable.values is not None and not 0 < len(variable.labels) <= 10:
        edges = np.histogram_bin_edges(variable.values, 30)
        if variable.labels and np.mean(variable.values % 1 == 0) > 0.5:
            step = np.ceil(edges[1] - edges[0])  # Bins must hold equally many whole numbers.
            edges = np.arange(np.floor(edges[0]) - 0.5, edges[-1] + 1.5 * step, step)
        shares = [np.histogram(variable.values, edges, weights=side)[0] for side in sides]
        return pd.DataFrame(np.transpose(shares), pd.IntervalIndex.from_breaks(edges), samples)
    assert variable.codes is not None
    shares = [np.bincount(variable.codes, side) for side in sides]
    table = pd.DataFrame(np.transpose(shares), list(map(label_text, variable.labels)), samples)
    if len(table) <= _MOST_LABELS:
        return table
    table = table.iloc[np.argsort(-table.to_numpy().sum(axis=1), kind="stable")]
    rest = table.iloc[_MOST_LABELS:].sum().to_frame("(all others)").T
    return pd.concat([table.iloc[:_MOST_LABELS], rest])
