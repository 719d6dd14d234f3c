"""The plot of noisy-OR strengths."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcause.plots.style import BLUE, GREY, literal, new_axes


def plot_strengths(
    estimates: pd.DataFrame, outcome: Any, level: float, ax: Axes | None = None
) -> Axes:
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
    ax.set_xlabel(f"probability of triggering the event alone, with {100 * level:g}% interval")
    ax.set_title(literal(f"Noisy-OR strengths for {outcome}"))
    ax.grid(axis="x", alpha=0.3)
    return ax
