"""Plots of a causal direction: its fits, its models, its coefficient, and many pairs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import NDArray

from jaxcause.plots.style import BLUE, GREY, INK, ORANGE, literal, new_axes, new_panels
from jaxcause.results import number

_MOST_POINTS = 3000


def plot_fits(
    fits: Sequence[pd.DataFrame], names: tuple[Any, Any], probabilities: Sequence[float]
) -> Axes:
    """Each direction's curve and line, above its noise, which should show no pattern."""
    panels = new_panels(2, 2, 9, 6.5, height_ratios=[3, 2])
    for k, (fit, probability) in enumerate(zip(fits, probabilities, strict=True)):
        top, bottom, cause, effect = panels[k], panels[2 + k], names[k], names[1 - k]
        shown = fit.iloc[:: -(-len(fit) // _MOST_POINTS)]
        x, centre, width = shown["cause"], shown["centre"], shown["width"]
        dots: dict[str, Any] = {"s": 7, "color": GREY, "alpha": 0.6, "linewidths": 0}
        top.scatter(x, shown["effect"], **dots)
        top.fill_between(x, centre - width, centre + width, color=BLUE, alpha=0.15, lw=0)
        top.plot(x, centre, color=BLUE, label="curve and spread")
        line = np.polynomial.Polynomial.fit(fit["cause"], fit["effect"], 1)
        top.plot(x, line(x), color=ORANGE, linestyle="--", label="line")
        title = f"{literal(cause, 24)} → {literal(effect, 24)}: probability {probability:.2f}"
        top.set(title=title, xlabel=literal(cause, 40), ylabel=literal(effect, 30))
        # By rank, the rows are evenly spread, so a pattern is not just where they are many.
        bottom.scatter(np.linspace(0, 1, len(shown)), shown["noise"], **dots)
        bottom.axhline(0, color=BLUE, linewidth=1)
        bottom.set(xlabel=literal(f"rank of {cause}", 40), ylabel="residual over spread")
    panels[0].legend(frameon=False)
    return panels[0]


def plot_models(models: pd.DataFrame, x1: Any, x2: Any, ax: Axes | None = None) -> Axes:
    """A block of c1, c2 by rho for each answer, summed over the shapes."""
    sizes = list(models[["c1", "c2"]].dropna().drop_duplicates().itertuples(index=False, name=None))
    rhos = np.unique(models["rho"].dropna())
    labels = [f"{c1:g}, {c2:g}" for c1, c2 in sizes]
    has_common_cause = models["c1"].isna().any()
    labels += ["common cause"] * int(has_common_cause)
    answers = [
        (f"{literal(x1, 24)} → {literal(x2, 24)}", models["cause"] == x1),
        (f"{literal(x2, 24)} → {literal(x1, 24)}", models["cause"] == x2),
        ("no arrow", models["cause"].isna()),
    ]
    titles, blocks = [], []
    for title, belongs in answers:
        if not belongs.any():
            continue
        part = models[belongs]
        block = part.pivot_table("posterior", ["c1", "c2"], "rho", "sum").to_numpy()
        if has_common_cause:
            common = part.loc[part["c1"].isna(), "posterior"].sum(min_count=1)
            block = np.vstack([block, np.full(len(rhos), common / len(rhos))])
        titles.append(f"{title}\nprobability {part['posterior'].sum():.3f}")
        blocks += [block, np.full((len(labels), 1), np.nan)]

    ax = new_axes(ax, 8.5, min(2.2 + 0.19 * len(labels), 9))
    image = ax.imshow(np.hstack(blocks[:-1]), cmap="Blues", vmin=0, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="posterior probability")
    starts = np.arange(len(titles)) * (len(rhos) + 1)
    shown = np.arange(0, len(rhos), -(-len(rhos) // 9))
    ticks = [f"{rho:.2g}" for rho in rhos[shown]] * len(titles)
    ax.set_xticks((starts[:, None] + shown).ravel(), ticks, fontsize=8)
    step = -(-len(labels) // 40)
    ax.set_yticks(np.arange(len(labels))[::step], labels[::step], fontsize=8)
    for start, title in zip(starts, titles, strict=True):
        middle = start + (len(rhos) - 1) / 2
        ax.text(middle, 1.01, title, transform=ax.get_xaxis_transform(), ha="center", va="bottom")
    ax.set_xlabel("rho: correlation of the hidden effects")
    ax.set_ylabel(literal(f"c1, c2: hidden share of the variance of {x1}, {x2}", 45))
    return ax


def plot_coefficient(
    quantiles: NDArray,
    estimate: Mapping[str, float],
    cause: Any,
    effect: Any,
    level: float,
    ax: Axes | None = None,
) -> Axes:
    """The posterior density, smoothed from evenly spaced quantiles, with mean and interval."""
    ax = new_axes(ax)
    width = 0.3 * (quantiles.std() or abs(quantiles[0]) / 100 or 1)
    points = np.linspace(quantiles[0] - 3 * width, quantiles[-1] + 3 * width, 400)
    kernels = np.exp(-0.5 * ((points[:, None] - quantiles) / width) ** 2)
    density = kernels.mean(axis=1) / (width * np.sqrt(2 * np.pi))
    mean, low, high = estimate["estimate"], estimate["ci_low"], estimate["ci_high"]
    interval = f"{100 * level:g}% interval, {number(low)} to {number(high)}"
    ax.plot(points, density, color=BLUE)
    inside = (points >= low) & (points <= high)
    ax.fill_between(points, density, where=inside, color=BLUE, alpha=0.2, lw=0, label=interval)
    ax.axvline(mean, ymax=0.8, color=INK, linestyle="--", label=f"mean, {number(mean)}")
    ax.set_ylim(0, density.max() * 1.25)
    ax.set_xlabel(literal(f"change in {effect} for one unit of {cause}"))
    ax.set_ylabel("posterior density")
    ax.set_title(literal(f"The coefficient, if {cause} → {effect}"))
    ax.legend(frameon=False, loc="upper center", ncols=2)
    return ax


def plot_pairs(table: pd.DataFrame, ax: Axes | None = None, most: int = 40) -> Axes:
    """The three answers' probabilities for the pairs with the likeliest arrows."""
    shown = table.sort_values("probability").tail(most)
    ax = new_axes(ax, 7, 1.6 + 0.3 * len(shown))
    left = np.zeros(len(shown))
    for column, label, color, hatch in [
        ("probability", "this arrow", BLUE, ""),
        ("probability_reverse", "its reverse", ORANGE, "//"),
        ("probability_no_arrow", "no arrow", GREY, ".."),
    ]:
        style = {"color": color, "hatch": hatch, "edgecolor": "white", "label": label}
        ax.barh(np.arange(len(shown)), shown[column], left=left, **style)  # type: ignore[arg-type]
        left += shown[column].to_numpy()
    arrows = zip(shown["cause"], shown["effect"], strict=True)
    ax.set_yticks(np.arange(len(shown)), [literal(f"{a} → {b}", 40) for a, b in arrows])
    which = f" ({most} likeliest of {len(table):,} arrows)" if len(table) > most else ""
    ax.set(xlim=(0, 1), xlabel=f"posterior probability{which}")
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
