"""A simulation's measures across scenarios, and the spread of its estimates."""

import itertools
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxcause.errors import InputError
from jaxcause.options import check_choice, listing
from jaxcause.plots.style import BLUE, COLORS, GREY, LINES, MARKERS, ORANGE, literal, new_axes

MAX_ROWS = 60
MAX_SERIES = 24
_TITLES = {
    "mean": "Mean estimate",
    "bias": "Bias",
    "rmse": "Root mean squared error",
    "mae": "Mean absolute error",
    "coverage": "Coverage (share of intervals that hold the truth)",
    "power": "Power (share of tests that reject zero)",
}
_NEEDS = {
    "coverage": "truth=, and a std_error or ci_low and ci_high among the outputs",
    "power": "a p_value, a std_error, or ci_low and ci_high among the outputs",
}


def plot_measure(
    table: pd.DataFrame, name: str, x: str | None, level: float, ax: Axes | None
) -> Axes:
    """Lines over the scenario field `x`, or a dot for each estimator if no field varies."""
    check_choice("measure", name, [*_TITLES, "distribution"])
    if name not in table or table[name].isna().all():
        raise InputError(f"There is no {name} to plot. It needs {_NEEDS.get(name, 'truth=')}.")
    table = table[table[name].notna()]
    labels = table.index.to_frame(index=False)
    varying = [field for field in labels.columns[:-1] if labels[field].nunique() > 1]
    if x is not None and x not in labels.columns[:-1]:
        fields = listing(labels.columns[:-1]) or "none"
        raise InputError(f"x is {x!r}, but the scenarios' fields are {fields}.")
    x = x or next(iter(varying), None)
    values = table[name].to_numpy()
    margins = NormalDist().inv_cdf(0.975) * table[f"{name}_mc_error"].fillna(0).to_numpy()
    reference = {"bias": 0.0, "coverage": level, "power": 1 - level}.get(name)

    if x is None:
        ax = _rows(_row_names(labels), ax)
        ax.errorbar(values, range(len(values)), xerr=margins, fmt="o", color=BLUE, capsize=3)
        ax.set_xlabel(_TITLES[name])
    else:
        ax = _lines(labels, x, values, margins, ax)
        ax.set_ylabel(literal(_TITLES[name], 36))
    if reference is not None:
        draw = ax.axvline if x is None else ax.axhline
        draw(reference, color=GREY, linewidth=1, linestyle=":", zorder=0)
    dotted = {"coverage": "; dotted: the nominal level", "power": "; dotted: the test's size"}
    ax.set_title(f"Bars: 95% Monte Carlo intervals{dotted.get(name, '')}", loc="left", fontsize=10)
    return ax


def plot_distributions(estimates: list[np.ndarray], table: pd.DataFrame, ax: Axes | None) -> Axes:
    """A box for each row of the summary, with its truth where that is known."""
    names = [
        f"{name} ({failures:,} failed)" if failures else name
        for name, failures in zip(
            _row_names(table.index.to_frame(index=False)), table["failures"], strict=True
        )
    ]
    ax = _rows(names, ax)
    rows = np.arange(len(estimates))
    shares = [0.025, 0.25, 0.5, 0.75, 0.975]
    low, left, median, right, high = np.transpose(
        [np.quantile(each, shares) if len(each) else np.full(5, np.nan) for each in estimates]
    )
    ax.hlines(rows, low, high, color=BLUE, linewidth=1.2, label="middle 95%")
    ax.hlines(rows, left, right, color=BLUE, linewidth=7, label="middle 50%")
    ax.plot(median, rows, "o", color=BLUE, markerfacecolor="white", label="median")
    if "bias" in table:
        truth = (table["mean"] - table["bias"]).to_numpy()
        ax.plot(truth, rows, "|", color=ORANGE, markersize=18, markeredgewidth=2, label="truth")
    ax.set_xlabel("Estimate")
    ax.set_title(f"Over {table['replicates'].iloc[0]:,} replicates", loc="left", fontsize=10)
    _legend(ax)
    return ax


def _lines(
    labels: pd.DataFrame, x: str, values: np.ndarray, margins: np.ndarray, ax: Axes | None
) -> Axes:
    series = pd.Series(_row_names(labels.drop(columns=x)))
    _check_count(series.nunique(), MAX_SERIES, "lines")
    ax = new_axes(ax, 7.5, max(4.0, 0.25 * series.nunique()))
    is_numeric = labels[x].dtype.kind in "iuf"
    codes, levels = pd.factorize(labels[x])
    places = labels[x].to_numpy() if is_numeric else codes.astype(float)
    styles = zip(*map(itertools.cycle, (COLORS, MARKERS)), strict=False)
    for number, name in enumerate(series.unique()):
        rows = np.flatnonzero(series == name)
        rows = rows[np.argsort(places[rows])]
        color, marker = next(styles)
        # Categories have no values between them, so their points are set apart, not joined.
        shift = 0 if is_numeric else 0.4 * ((number + 0.5) / series.nunique() - 0.5)
        ax.errorbar(
            places[rows] + shift,
            values[rows],
            yerr=margins[rows],
            color=color,
            marker=marker,
            linestyle=LINES[number // len(COLORS)] if is_numeric else "none",
            capsize=3,
            label=literal(name, 40),
        )
    if not is_numeric:
        ax.set_xticks(range(len(levels)), [literal(level, 14) for level in levels])
    ax.set_xlabel(literal(x))
    _legend(ax)
    return ax


def _rows(names: list[str], ax: Axes | None) -> Axes:
    _check_count(len(names), MAX_ROWS, "rows")
    ax = new_axes(ax, 7.5, 1.6 + 0.4 * len(names))
    ax.set_yticks(range(len(names)), [literal(name, 40) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    return ax


def _row_names(labels: pd.DataFrame) -> list[str]:
    """`ols, n = 100`: the estimator, and those fields of its scenario that vary."""
    fields = [field for field in labels.columns[:-1] if labels[field].nunique() > 1]
    rows: list[dict[Any, Any]] = labels.to_dict("records")
    return [
        ", ".join([row[labels.columns[-1]], *(f"{field} = {row[field]}" for field in fields)])
        for row in rows
    ]


def _check_count(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(
            f"The plot would have {count:,} {what}, and the limit is {most}. "
            "Select some from summary() and plot those."
        )


def _legend(ax: Axes) -> None:
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1.01, 1))
