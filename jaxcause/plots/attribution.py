"""Plots of a change attribution: its shares and their parts, distributions and causes."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.container import BarContainer

from jaxcause.plots.style import (
    BLUE,
    COLORS,
    GREY,
    INK,
    LINES,
    MARKERS,
    ORANGE,
    literal,
    new_axes,
    new_panels,
)
from jaxcause.results import Estimate, number

_MOST_LEVELS = 30


def plot_waterfall(
    shares: pd.DataFrame, total: Estimate, title: str, unit: str, ax: Axes | None = None
) -> Axes:
    """Each bar starts where the last ended, and its whisker is the interval of its own length."""
    ax = new_axes(ax, 7.5, 1.7 + 0.42 * (len(shares) + 1))
    values = np.append(shares["estimate"], total.estimate)
    ends = np.append(np.cumsum(values[:-1]), total.estimate)
    reach = np.append(shares["ci_high"], total.ci_high) - values
    places = np.arange(len(values))
    colors = [*(BLUE if value >= 0 else ORANGE for value in values[:-1]), GREY]

    ax.barh(places, values, left=ends - values, height=0.6, color=colors)
    ax.vlines(ends[:-1], places[:-1] + 0.3, places[1:] - 0.3, color=GREY, linewidth=0.8)
    ax.errorbar(ends, places, xerr=reach, fmt="none", ecolor=INK, capsize=3, linewidth=1.2)
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.set_yticks(places, [*(literal(name, 28) for name in shares.index), "total change"])
    ax.use_sticky_edges = False
    ax.margins(x=0.05)
    ax.invert_yaxis()
    amounts = ax.secondary_yaxis("right")
    amounts.set_yticks(places, [("+" if value > 0 else "") + number(value) for value in values])
    amounts.tick_params(length=0)
    amounts.spines["right"].set_visible(False)
    ax.set_xlabel(literal(unit, 80))
    ax.set_title(literal(title), loc="left")
    return ax


def plot_distributions(
    table: pd.DataFrame, outcome: Any, band: str, is_discrete: bool, ax: Axes | None = None
) -> Axes:
    """A CDF with its band for each scenario in the first level of the index."""
    ax = new_axes(ax)
    step: Any = "post" if is_discrete else None
    for position, (name, curve) in enumerate(table.groupby(level=0, sort=False)):
        grid, color = curve.index.get_level_values(1), COLORS[position % len(COLORS)]
        style = LINES[position % len(LINES)]
        look: Any = {
            "drawstyle": "steps-post" if is_discrete else "default",
            "label": literal(name, 40),
        }
        ax.plot(grid, curve["estimate"], style, color=color, **look)
        ax.fill_between(
            grid, curve["ci_low"], curve["ci_high"], step=step, color=color, alpha=0.2, lw=0
        )
    ax.set(xlabel=literal(outcome), ylabel="share at or below", ylim=(0, 1.02))
    ax.set_title(literal(f"Distribution of {outcome}, {band}"), loc="left")
    ax.legend(frameon=False, loc="lower right")
    return ax


def plot_breakdown(parts: pd.DataFrame, unit: str) -> list[Axes]:
    """A panel for each mechanism, on one scale. Of many levels, those with the largest parts."""
    mechanisms, levels = (parts.index.unique(level) for level in (0, 1))
    sizes = parts["estimate"].abs().to_numpy().reshape(len(mechanisms), -1).max(axis=0)
    shown = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LEVELS])
    across = min(len(mechanisms), 4)
    down = -(-len(mechanisms) // across)
    size = 1.5 + 2.8 * across, down * (1.3 + 0.24 * len(shown))
    panels = new_panels(down, across, *size, sharex=True, sharey=True)
    for position, (ax, name) in enumerate(zip(panels, mechanisms, strict=False)):
        _bars(ax, parts.iloc[position * len(levels) + shown], levels[shown], 24)
        ax.set_title(literal(name, 28), loc="left")
    for ax in panels[len(mechanisms) :]:
        ax.remove()
    some = f" ({len(shown)} of {len(levels):,} levels)" * (len(shown) < len(levels))
    panels[0].set_ylabel(literal(f"{parts.index.names[1]}{some}"))
    panels[0].figure.supxlabel(literal(unit, 80), fontsize="medium")
    return panels[: len(mechanisms)]


def plot_segments(
    segments: pd.DataFrame, whole: Estimate, title: str, unit: str, ax: Axes | None = None
) -> Axes:
    ax = new_axes(ax, 8, 1.7 + 0.5 * (len(segments) + 1))
    table = pd.DataFrame([*segments[list(whole._fields)].to_numpy(), whole], columns=whole._fields)
    _bars(ax, table, [*segments.index, "all rows"], 40)[-1].set_color(GREY)
    ax.set_xlabel(literal(unit, 80))
    ax.set_title(literal(title), loc="left")
    return ax


def _bars(ax: Axes, table: pd.DataFrame, labels: Iterable[Any], width: int) -> BarContainer:
    values, places = table["estimate"].to_numpy(), np.arange(len(table))
    bars = ax.barh(places, values, height=0.6, color=[BLUE if v >= 0 else ORANGE for v in values])
    reach = table["ci_high"].to_numpy() - values
    ax.errorbar(values, places, xerr=reach, fmt="none", ecolor=INK, capsize=2, linewidth=1)
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.set_yticks(places, [literal(label, width) for label in labels])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.use_sticky_edges = False
    return bars


def plot_causes(shares: Mapping[Any, pd.DataFrame], cause: Any = None) -> list[Axes]:
    """A panel for each table: a histogram if it is indexed by intervals, else dots.

    With a `cause`, all are of that column, each in some of the rows.
    """
    whole = "% of the sample" if cause is None else "% of the sample's rows in this panel"
    across = min(len(shares), 3)
    down = -(-len(shares) // across)
    labels = max(len(t) * (not isinstance(t.index, pd.IntervalIndex)) for t in shares.values())
    panels = new_panels(down, across, 4.2 * across, down * max(3.2, 1.2 + 0.19 * labels))
    for ax, (name, table) in zip(panels, shares.items(), strict=False):
        for position, sample in enumerate(table.columns):
            percent = 100 * table.iloc[:, position].to_numpy()
            look: dict[str, Any] = {"color": COLORS[position], "label": literal(sample, 30)}
            if isinstance(table.index, pd.IntervalIndex):
                edges = np.append(table.index.left, table.index.right[-1])
                ax.stairs(percent, edges, linestyle=LINES[position], linewidth=1.5, **look)
                ax.set(xlabel=literal(name if cause is None else cause), ylabel=whole)
            else:
                ax.plot(percent, range(len(table)), MARKERS[position], fillstyle="none", **look)
                ax.set_yticks(range(len(table)), [literal(label, 24) for label in table.index])
                ax.set(xlabel=whole, ylim=(len(table) - 0.5, -0.5))
                ax.set_xlim(0, 108 * table.to_numpy().max())
                ax.grid(True, axis="y", color="0.92")
        ax.set_title(literal(name, 36), loc="left")
    for ax in panels[len(shares) :]:
        ax.remove()
    handles = panels[0].get_legend_handles_labels()
    panels[0].figure.legend(*handles, frameon=False, loc="outside lower center", ncols=2)
    return panels[: len(shares)]
