"""The fitted strengths with their labels, and the questions that they answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxcause.core import noisy_or as core
from jaxcause.errors import InputError, Notes
from jaxcause.noisy_or.cells import Cells, presence
from jaxcause.noisy_or.evidence import read_evidence
from jaxcause.options import counted, listing, plain
from jaxcause.results import Summarized, Summary, labelled, number
from jaxcause.tables.columns import as_frame
from jaxcause.tables.missing import complete_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROWS_AT_ONCE = 2**15


class LackOfFit(NamedTuple):
    """The deviance from the cells' own rates. Thin cells, or no counts, leave no p-value."""

    deviance: float
    df: int
    p_value: float | None


@dataclass(frozen=True, repr=False, eq=False)
class NoisyOrFit(Summarized):
    """The result of `fit_noisy_or`."""

    outcome: Any
    method: str
    level: float
    n_rows: int
    lack_of_fit: LackOfFit
    notes: tuple[str, ...]
    _cells: Cells
    _result: core.Result
    _info: core.Info

    @property
    def num_rows(self) -> int:
        return self.n_rows

    @property
    def converged(self) -> bool:
        return bool(self._info.is_converged)

    @property
    def coefficients(self) -> pd.Series:
        """The paper's b = ln(1 - strength)."""
        known = np.where(self._info.terms.is_unknown, np.nan, 0 - self._hazards)
        return pd.Series(known[: len(self._index)], self._index, name="coefficient")

    @property
    def penalty(self) -> float | None:
        """Ridge's q."""
        return float(self._info.fit.penalty) if self.method == "ridge" else None

    @property
    def r_squared(self) -> float | None:
        """For least squares, the share of the variance of the cells' ln(1 - rate) explained."""
        return None if self.method == "likelihood" else float(self._info.fit.r_squared)

    @property
    def adjusted_r_squared(self) -> float | None:
        return None if self.method == "likelihood" else float(self._info.fit.adjusted_r_squared)

    def to_frame(self) -> pd.DataFrame:
        """The background, then each cause's strength. The p-value is one-sided, against zero."""
        index = self._index
        return labelled([column[: len(index)] for column in self._result], index)

    def predict(self, data: Any) -> pd.Series:
        """P(event) for each row, or for a dict of one. A blank cause gives NaN and a warning."""
        return self._per_row(core.predict, data, pd.Index(["probability"]))["probability"]

    def shares(self, data: Any = None) -> pd.DataFrame:
        """The events, divided among the terms in proportion to their ln(1 - strength).

        `share` adds up to 1 and `count` to the events. `removable` counts the events that would
        vanish without the term. With `data`, each row's P(event) is divided instead.
        """
        if data is not None:
            return self._per_row(core.additive_shares, data, self._index)
        cells = self._cells
        with jax.enable_x64(True):
            found = core.attribute(self._hazards, cells.present, cells.events)
        counts, removable = np.asarray(jax.device_get(found))[:, : len(self._index)]
        share = counts / (cells.events.sum() or 1)
        return pd.DataFrame({"share": share, "count": counts, "removable": removable}, self._index)

    def fired(self, data: Any) -> pd.DataFrame:
        """P(the term fired | the event, the row's causes). Several terms may have fired."""
        self._require_probabilities("fired")
        return self._per_row(core.fired, data, self._index)

    def diagnose(self, evidence: Mapping[Any, Any] | None = None, priors: Any = None) -> pd.Series:
        """P(each cause was present | the evidence), for causes that occur independently.

        `evidence` maps observed causes, and the outcome (by default 1), to their values. `priors`
        is one probability, or one for each cause, or for a categorical a dict by level. A cause
        with no prior has its frequency in the data.
        """
        self._require_probabilities("diagnose")
        terms, hazards = self._info.terms, self._hazards
        families = [np.flatnonzero(terms.family == k).tolist() for k in set(terms.family) - {0}]
        chances, occurred = read_evidence(self._cells, families, self.outcome, evidence, priors)
        is_novel = terms.is_unknown[: len(chances)] & (chances != terms.is_always[: len(chances)])
        if is_novel.any():
            raise InputError(
                f"The strength of {listing(self._index[is_novel])} is not estimable. Give evidence"
                " that rules it out, or in if it was always present."
            )
        family = terms.family[1 : len(chances)]
        variable = np.where(family > 0, family - 1, np.arange(len(family)))
        with jax.enable_x64(True):
            found = np.asarray(
                core.diagnose(hazards[: len(chances)], chances[1:], variable, occurred)
            )
        if np.isnan(found).any():
            raise InputError("Under the fitted strengths and these priors, that cannot happen.")
        return pd.Series(found.clip(0, 1), self._index[1:], name="probability")

    def cells(self) -> pd.DataFrame:
        """A row per combination of causes: its trials, events, rate and fitted rate."""
        cells, used = self._cells, slice(self._cells.count)
        with jax.enable_x64(True):
            fitted = np.asarray(core.goodness(self._hazards, *cells.arrays).fitted)
        flags, labels = cells.present[used], []
        for cause in cells.causes:
            own, flags = np.split(flags, [len(cause.terms)], axis=1)
            levels = cause.levels
            labels.append(
                own[:, 0].view(np.int8) if levels is None else pd.Index(levels)[own.argmax(axis=1)]
            )
        index = pd.MultiIndex.from_arrays(labels, names=[cause.name for cause in cells.causes])
        trials, events = cells.trials[used], cells.events[used]
        columns = {
            "trials": trials,
            "events": events,
            "rate": events / trials,
            "fitted": fitted[used],
        }
        return pd.DataFrame(columns, index).sort_index()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each strength with its interval."""
        from jaxcause.plots.noisy_or import plot_strengths

        return plot_strengths(self.to_frame(), self.outcome, self.level, ax)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._cells.terms, name="cause", tupleize_cols=False)

    @property
    def _hazards(self) -> Any:
        return self._info.fit.hazards

    def _require_probabilities(self, name: str) -> None:
        if (is_negative := self._info.is_negative[: len(self._index)]).any():
            raise InputError(
                f"{name} needs probabilities, and {listing(self._index[is_negative])} has a"
                " negative strength. Fit with method='likelihood' or 'constrained'."
            )

    def _per_row(self, function: Callable[..., Any], data: Any, columns: pd.Index) -> pd.DataFrame:
        if isinstance(data, Mapping) and all(map(np.isscalar, data.values())):
            data = pd.DataFrame([data])
        frame, notes, causes = as_frame(data), Notes(), self._cells.causes
        names = [cause.name for cause in causes]
        used = complete_rows(frame, names, "drop", notes)
        blocks = []
        for start in range(0, len(used), _ROWS_AT_ONCE):
            rows = used.iloc[start : start + _ROWS_AT_ONCE]
            present = presence(rows, causes)
            self._refuse_novel(present[: len(rows)], rows.index)
            with jax.enable_x64(True):
                values = np.asarray(function(self._hazards, present))
            blocks.append(values.reshape(len(present), -1)[: len(rows), : len(columns)])
        found = np.concatenate(blocks)
        if impossible := int(np.isnan(found).any(axis=1).sum()):
            notes.warn(f"The event cannot happen in {counted(impossible, 'row')}, left as NaN.")
        result = np.full((len(frame), len(columns)), np.nan)
        result[frame[names].notna().all(axis=1)] = found
        return pd.DataFrame(result, frame.index, columns)

    def _refuse_novel(self, present: np.ndarray, rows: pd.Index) -> None:
        """A term that has no estimate must be as it was in the fitted data."""
        terms = self._info.terms
        is_sure = np.isinf(self._hazards) & ~terms.is_unknown
        is_novel = (present != terms.is_always[1:]) & terms.is_unknown[1:]
        is_novel[present[:, is_sure[1:]].any(axis=1)] &= ~terms.is_free[1:]
        if is_novel.any():
            row, term = np.argwhere(is_novel)[0]
            raise InputError(
                f"Row {plain(rows[row])!r} needs the strength of {self._index[term + 1]!r}, which"
                " is not estimable. Remove such rows, or fit to data in which it varies."
            )

    def _summary(self) -> Summary:
        cells, (deviance, freedom, p_value) = self._cells, self.lack_of_fit
        amount = f"{number(cells.events.sum())} events in {number(cells.trials.sum())} trials"
        lines = [
            f"Method {self.method!r}, from {counted(self.n_rows, 'row')} in"
            f" {counted(cells.count, 'cell')}: {amount if cells.has_counts else 'rates only'}.",
            f"A strength is the chance that the cause alone triggers the event, with its"
            f" {100 * self.level:g}% interval.",
        ]
        footer = []
        if self.penalty is not None:
            footer.append(f"Ridge penalty {number(self.penalty)}.")
        if self.r_squared is not None and np.isfinite(self.adjusted_r_squared or 0):
            footer.append(f"R^2 {self.r_squared:.4f}, adjusted {self.adjusted_r_squared:.4f}.")
        if cells.has_counts and freedom:
            test = "the cells are too thin to test it" if p_value is None else f"p = {p_value:.3g}"
            footer.append(
                f"Lack of fit: deviance {number(deviance)} on {counted(freedom, 'degree')} of"
                f" freedom; {test}."
            )
        title = f"Noisy-OR strengths for {self.outcome}"
        return Summary(title, lines, self.to_frame(), footer, self.notes)
