"""The doubts that the core has about single answers, in the user's own names."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxcause.core.effects import Settings
from jaxcause.core.effects.answers import CLEAR_OF_ZERO, Doubts
from jaxcause.core.effects.support import Weakness
from jaxcause.effects.formula import Factor
from jaxcause.errors import AssumptionWarning, IdentificationWarning, InputError, Notes
from jaxcause.options import listing

# A call of a logarithm, or a column named like log_price or priceLn.
_LOGGED = re.compile(r"(?<![a-z])(log|ln)(1p|2|10)?(?![a-z])", re.IGNORECASE)


def report_logged(outcomes: Iterable[Factor], notes: Notes) -> None:
    if logged := [each.text for each in outcomes if _LOGGED.search(each.text)]:
        notes.warn(
            f"If {listing(logged)} is a logarithm, this is the lift in the mean logarithm, which"
            " changes with the outcome's units. For the lift in the mean, fit the outcome itself,"
            " with family='poisson' if effects multiply. For that in the geometric mean, take"
            " exp(effect) - 1 of the plain effect on the natural logarithm.",
            AssumptionWarning,
        )


def report_untested(tests: pd.Index, units: str, notes: Notes) -> None:
    if len(tests):
        notes.warn(
            f"There are too few {units} in some segments for a joint test of {listing(tests)}, so"
            " it has no p-value. Merge segments.",
            AssumptionWarning,
        )


def report_doubts(
    doubts: Doubts,
    index: pd.Index,
    settings: Settings,
    units: str,
    notes: Notes,
    is_ranking: bool = False,
) -> None:
    """`units` are "rows" or "clusters"."""
    if any(flags.any() for flags in doubts.weakness):
        _report_weakness(doubts.weakness, index, units, notes, is_ranking)
    if doubts.is_unidentified.any():
        notes.warn(
            f"The data cannot identify the answer for {listing(index[doubts.is_unidentified])}, so"
            " no number is given. An arm may be absent from a segment, be redundant with a"
            " covariate, or have separated outcomes or a denominator of zero. Simplify the formula,"
            " or use subset=.",
            IdentificationWarning,
        )
    if doubts.is_near_zero.any():
        advice = " Use interval='fieller', or absolute effects." * (settings.interval != "fieller")
        notes.warn(
            f"The control's mean is within {CLEAR_OF_ZERO:g} standard errors of zero for"
            f" {listing(index[doubts.is_near_zero])}, so the relative effect is poorly determined"
            f" and its true interval may be unbounded.{advice}",
            AssumptionWarning,
        )
    if doubts.is_negative.any():
        notes.warn(
            f"The control's mean is negative for {listing(index[doubts.is_negative])}, so a"
            " positive relative effect there is a decrease.",
            AssumptionWarning,
        )
    if doubts.has_no_logarithm.any():
        raise InputError(
            "The log interval needs positive means, which"
            f" {listing(index[doubts.has_no_logarithm])} lacks. Use interval='fieller'."
        )


def _report_weakness(
    weakness: Weakness, index: pd.Index, units: str, notes: Notes, is_ranking: bool
) -> None:
    one = units[:-1]
    others = " cov='HC2' allows for few rows, and cov='classical' pools all rows' noise."
    others = others if units == "rows" else ""
    is_blank = weakness.is_unsupported | weakness.is_skewed if is_ranking else weakness.is_withheld
    blank = "so no rank is given" if is_ranking else "so no error is given"
    reasons = [
        (
            weakness.is_hidden,
            f"rests on a {one} that the model fits exactly, as when an arm has one {one} in a"
            " segment. No residual shows that noise",
            "Merge segments, or simplify the formula.",
        ),
        (
            weakness.has_few_units,
            f"rests on a few {units}, whose scatter is a poor guide to the noise",
            f"Leave out a stray arm, or merge segments.{others}",
        ),
        (
            weakness.is_lopsided,
            "is carried by a few large clusters, whose rows share their noise",
            "Use cov='CR3', or weights that make the clusters more equal.",
        ),
        (
            weakness.is_skewed,
            f"has too few {units} in an arm for so skewed an outcome. An arm that lacks its rare"
            " large values looks both low and precise",
            "Cap the outcome, or use larger or equal arms.",
        ),
        (
            weakness.is_indefinite,
            "has a negative variance under two-way clustering, as happens with few clusters",
            "Cluster one way.",
        ),
    ]
    is_open = np.ones(len(index), bool)
    for is_weak, reason, advice in reasons:
        is_weak, is_open = is_weak & is_open, is_open & ~is_weak  # One reason is enough.
        for chosen, fate in (
            (is_blank, blank),
            (~is_blank, "so it may be much less sure than it looks"),
        ):
            if (is_weak & chosen).any():
                named = listing(index[is_weak & chosen])
                notes.warn(f"The answer for {named} {reason}, {fate}. {advice}", AssumptionWarning)
