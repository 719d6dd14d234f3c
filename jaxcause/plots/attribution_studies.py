"""The plots of the change attribution paper's studies."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcause.plots.style import COLORS, LINES, MARKERS, new_axes


def plot_design2(table: pd.DataFrame) -> Axes:
    """Each method's largest error by the number of causes, with two Monte Carlo errors."""
    ax = new_axes()
    lengths = table["causes"].unique()
    places = np.arange(len(lengths))
    for position, (method, rows) in enumerate(table.groupby("method")):
        ax.errorbar(
            places + 0.06 * (position - 1),
            rows["max_error"],
            yerr=2 * rows["mc_error"],
            marker=MARKERS[position],
            linestyle=LINES[position],
            color=COLORS[position],
            label=method,
        )
    ax.set_xticks(places, lengths)
    ax.set(xlim=(-0.5, len(lengths) - 0.5), ylim=(0, None), xlabel="number of causes")
    ax.set_ylabel("largest absolute error of a path value\n(standard deviations of the outcome)")
    ax.set_title("Design 2: mean over replicates, with two Monte Carlo errors", loc="left")
    ax.legend(frameon=False, loc="lower right")
    return ax
