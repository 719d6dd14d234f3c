"""Figures for noisy-OR."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcause.plots.style import BLUE, COLORS, GREY, MARKERS, literal, new_axes


def strengths(estimates: pd.DataFrame, outcome: Any, level: float, ax: Axes | None = None) -> Axes:
    """A point and an interval for the background and for each cause."""
    labels = [literal(name, 30) for name in estimates.index]
    lines = 1 + max(label.count("\n") for label in labels)
    ax = new_axes(
        ax, 7, 1.7 + min(0.2 + 0.14 * lines, 30 * lines / len(labels) + 0.1) * len(labels)
    )
    places = np.arange(len(estimates))
    ax.hlines(
        places, estimates["ci_low"], estimates["ci_high"], [GREY] + [BLUE] * (len(places) - 1)
    )
    ax.plot(estimates["estimate"].iloc[:1], places[:1], "s", color=GREY)
    ax.plot(estimates["estimate"].iloc[1:], places[1:], "o", color=BLUE)
    for place in places[estimates["estimate"].isna()]:
        ax.text(0, place, " not estimable", va="center", color=GREY, style="italic")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(places, labels)
    ax.set_ylim(len(places) - 0.5, -0.5)
    ax.set_xlabel(f"Probability of triggering the event alone, with {100 * level:g}% interval")
    ax.set_title(literal(f"Noisy-OR strengths for {outcome}"))
    ax.grid(axis="x", alpha=0.3)
    return ax


def study_errors(table: pd.DataFrame) -> Axes:
    """Table 5's median errors, from a frame indexed by parameter."""
    ax = new_axes(None, 7, 4)
    series = {
        "paper": "The paper's least squares",
        "ols": "Least squares",
        "likelihood": "Likelihood",
    }
    for position, (name, label) in enumerate(series.items()):
        places = np.arange(len(table)) + 0.15 * (position - 1)
        ax.plot(places, table[f"error_{name}"], MARKERS[position], c=COLORS[position], label=label)
    ax.set_xticks(range(len(table)), list(table.index))
    ax.set(xlabel="Parameter", ylabel="Median error (% of the true value)", ylim=(0, None))
    ax.set_title("Noisy-OR with eight causes and 10,000 rows")
    ax.grid(axis="y", alpha=0.3)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, frameon=False)
    return ax
