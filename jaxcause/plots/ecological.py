"""Plots of an ecological fit: its table, its sensitivity, and what each group allows."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Rectangle
from numpy.typing import NDArray

from jaxcause.plots.style import BLUE, GREY, INK, ORANGE, literal, new_axes


def plot_heatmap(estimates: pd.DataFrame, level: float, ax: Axes | None = None) -> Axes:
    """P(column | row) as shades and as text, from a frame indexed by (row, column)."""
    rows, columns = (estimates.index.unique(axis) for axis in (0, 1))
    shape = len(rows), len(columns)
    ax = new_axes(ax, max(6, 2.5 + 1.15 * shape[1]), max(3.2, 1.7 + 0.6 * shape[0]))
    values = estimates["estimate"].to_numpy().reshape(shape)
    image = ax.imshow(values, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (y, x), cell in zip(np.ndindex(shape), estimates.itertuples(), strict=True):
        text = "no members" if np.isnan(cell.estimate) else f"{cell.estimate:.2f}"
        if np.isfinite(cell.ci_low):
            text += f"\n{cell.ci_low:.2f} to {cell.ci_high:.2f}"
        color = "white" if cell.estimate > 0.6 else INK
        ax.text(x, y, text, ha="center", va="center", fontsize=9, color=color)
    ax.set_xticks(range(shape[1]), [literal(name, 14) for name in columns], fontsize=9)
    ax.set_yticks(range(shape[0]), [literal(name, 20) for name in rows], fontsize=9)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    intervals = f", with {100 * level:g}% intervals" if estimates["ci_low"].notna().any() else ""
    ax.set(title=f"P(column | row){intervals}", xlabel="column", ylabel="row")
    ax.figure.colorbar(image, ax=ax, label="share of the row")
    return ax


def plot_sensitivity(
    estimates: pd.DataFrame,
    paths: NDArray[np.float64],
    contexts: NDArray[np.float64],
    level: float,
    ax: Axes | None = None,
) -> Axes:
    """A line for each cell of `estimates`. `paths` has its value at each of the `contexts`."""
    ax = new_axes(ax, 7.5, min(2.2 + 0.34 * len(estimates), 120))
    places = np.arange(len(estimates))
    ends = estimates["lower"], estimates["upper"]
    ax.barh(places, ends[1] - ends[0], 0.8, ends[0], color=GREY, alpha=0.2, label="bounds")
    shades = np.tile(contexts, len(places))
    heights = np.repeat(places - 0.17, len(contexts))
    dots = ax.scatter(paths.ravel(), heights, 16, shades, cmap="viridis", zorder=3)
    label = "estimate"
    if estimates["ci_low"].notna().any():
        ax.hlines(places + 0.17, estimates["ci_low"], estimates["ci_high"], ORANGE, lw=2)
        label += f", with its {100 * level:g}% interval"
    ax.plot(estimates["estimate"], places + 0.17, "o", color=ORANGE, mec="white", label=label)
    names = [literal(f"P({column} | {row})", 40) for row, column in estimates.index]
    ax.set_yticks(places, names, fontsize=9)
    reach = np.append(estimates["estimate"].dropna(), [0, 1])
    ax.set(xlim=(reach.min() - 0.02, reach.max() + 0.02), ylim=(len(places) - 0.5, -0.5))
    ax.set(title="If behaviour follows the groups' make-up", xlabel="share of the row")
    ax.figure.colorbar(dots, ax=ax, label="context (0: the row alone, 1: the group alone)")
    # The labels' own height keeps the legend clear of them, however tall the plot is.
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.5, ncols=2, frameon=False
    )
    return ax


def plot_tomography(
    estimates: pd.DataFrame,
    lower: NDArray[np.float64],
    upper: NDArray[np.float64],
    ax: Axes | None = None,
) -> Axes:
    """A line for the pairs of rates that each group allows.

    `lower` and `upper` bound each group's P(first column | row), with a column for each row.
    """
    ax = new_axes(ax, 5.6, 6.0)
    # One rate is at its least where the other is at its greatest.
    ends = np.stack([lower[:, 0], upper[:, 1], upper[:, 0], lower[:, 1]], axis=1).reshape(-1, 2, 2)
    opacity = float(np.clip(6 / np.sqrt(len(ends)), 0.3, 1) * 0.6)
    ax.add_collection(
        LineCollection(list(ends), colors=BLUE, linewidths=0.6, alpha=opacity, label="a group")
    )
    x, y = estimates.iloc[0], estimates.iloc[2]
    size = x["upper"] - x["lower"], y["upper"] - y["lower"]
    box = Rectangle((x["lower"], y["lower"]), *size, fill=False, ls="--", ec=INK, zorder=3)
    ax.add_patch(box).set_label("bounds")
    ax.plot([x["ci_low"], x["ci_high"]], [y["estimate"]] * 2, color=ORANGE, lw=2, zorder=4)
    ax.plot([x["estimate"]] * 2, [y["ci_low"], y["ci_high"]], color=ORANGE, lw=2, zorder=4)
    ax.plot(
        x["estimate"], y["estimate"], "o", color=ORANGE, mec="white", zorder=5, label="estimate"
    )
    for axis, cell in ((ax.xaxis, x), (ax.yaxis, y)):
        axis.set_label_text(literal(f"P({cell.name[1]} | {cell.name[0]})"))
    reach = np.array([0, 1, x["estimate"], y["estimate"]])
    limits = reach.min() - 0.02, reach.max() + 0.02
    ax.set(xlim=limits, ylim=limits, title="The rates that each group allows")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.11), ncols=3, frameon=False)
    return ax
