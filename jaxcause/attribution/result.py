"""The result of `attribute_change`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.attribution.cause_shares import cause_shares
from jaxcause.attribution.diagnostics import Cell, lonely_cells
from jaxcause.attribution.distribution import Distribution, estimate_distribution
from jaxcause.attribution.fitted import Fitted
from jaxcause.attribution.summary import learners_used, summarize
from jaxcause.core.attribution import games, questions
from jaxcause.core.device import seed_key
from jaxcause.errors import InputError, Notes
from jaxcause.options import listing, suggestion
from jaxcause.results import Estimate, Summarized, Summary, first_estimate, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NATURAL_EFFECTS = ("natural_indirect", "natural_direct", "reverse_indirect", "reverse_direct")


@dataclass(frozen=True, repr=False, eq=False)
class Attribution(Summarized):
    """A change, and each mechanism's share of it."""

    method: str
    decomposition: str
    level: float
    notes: tuple[str, ...]
    _fitted: Fitted
    converged: bool = True

    @property
    def num_rows(self) -> int:
        """The rows used, in both samples together."""
        return len(self._fitted.table.outcome)

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """For each cause, the rows clipped, each sample's effective size once reweighted to match
        the other in the causes so far, and the largest such weight."""
        overlap = self._fitted.info.overlap
        old, new = overlap.effective_rows[:, 1:]
        columns = {
            "clipped_rows": overlap.clipped,
            "effective_rows_old": old,
            "effective_rows_new": new,
            "largest_weight": overlap.largest_weight,
        }
        return pd.DataFrame(columns, self._blocks)

    @cached_property
    def unmatched(self) -> pd.DataFrame:
        """The categories, and pairs of categories, that only one sample has."""
        return pd.DataFrame(lonely_cells(self._fitted.table), columns=Cell._fields)

    @cached_property
    def learners(self) -> pd.DataFrame:
        """The regressor and the classifier used at each cause."""
        return pd.DataFrame(learners_used(self._fitted), self._blocks)

    @property
    def old(self) -> Estimate:
        """The statistic with every mechanism as in the old sample."""
        return Estimate(*map(float, self._fitted.info.old))

    @property
    def new(self) -> Estimate:
        return Estimate(*map(float, self._fitted.info.new))

    @property
    def total(self) -> Estimate:
        """The change, which the shares add up to."""
        return Estimate(*map(float, self._fitted.info.total))

    def to_frame(self, *, simultaneous: bool = False) -> pd.DataFrame:
        """A row per cause, then the outcome's own mechanism.

        With `simultaneous`, the intervals hold for all rows at once; p-values stay per row.
        """
        fitted, model = self._fitted, self._fitted.table.model
        shares = fitted.result
        if simultaneous:
            with jax.enable_x64(True):
                key = seed_key(fitted.seed)
                shares = questions.simultaneous(
                    key, fitted.fit.data, fitted.values, fitted.settings
                )
        frame = labelled(
            [np.asarray(each)[: len(model.players)] for each in shares],
            pd.Index(model.players, name="cause"),
        )
        if fitted.values.sampling_error is not None:
            frame["sampling_error"] = fitted.info.sampling_error
        if len(frame) < len(model.mechanisms):  # The others have no path to the outcome.
            frame = frame.reindex(pd.Index(model.mechanisms, name="cause"), fill_value=0.0)
            frame.loc[~frame.index.isin(model.players), "p_value"] = 1.0
        return frame

    def counterfactual(self, change: Sequence[int] | Mapping[Any, int]) -> Estimate:
        """The statistic with each mechanism taken from the old sample (0) or the new (1).

        Give a value for each row of `to_frame()`, or `{name: 1}` for those that change.
        """
        game = games.Game(self._coalition(change)[None], np.ones((1, 1)))
        return first_estimate(self._evaluated(game))

    def natural_effects(self) -> pd.DataFrame:
        """The change through the causes (indirect) and past them (direct), old to new and back.

        The total is `natural_direct - reverse_indirect`, and `natural_indirect - reverse_direct`.
        """
        game = games.natural_effects_game(len(self._fitted.table.model.players))
        return self._evaluated(game, pd.Index(_NATURAL_EFFECTS, name="effect"))

    def distribution(
        self, *changes: Sequence[int] | Mapping[Any, int], grid: Sequence[float] | None = None
    ) -> Distribution:
        """The outcome's CDF in each sample and under each change, with simultaneous bands.

        Changes are written as for `counterfactual`. The default is all causes changed, and the
        outcome's own mechanism not.
        """
        players = self._fitted.table.model.players
        coalitions: list[NDArray] = [self._coalition(change) for change in changes] or [
            np.arange(len(players)) < len(players) - 1
        ]
        return estimate_distribution(self._fitted, coalitions, grid)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """A waterfall of the shares, with their intervals."""
        from jaxcause.plots.attribution import plot_waterfall

        outcome, (old, new) = self._fitted.table.model.outcome, self._fitted.table.labels
        shares = self.to_frame().rename(index={outcome: f"{outcome}, given its causes"})
        whiskers = f" (whiskers: {100 * self.level:g}% intervals)" * (self.method == "robust")
        unit = f"change in the {self._fitted.statistic}{whiskers}"
        return plot_waterfall(shares, self.total, f"From {old} to {new}", unit, ax)

    def plot_causes(self) -> "list[Axes]":
        """How each cause's distribution differs between the samples, a panel for each column."""
        from jaxcause.plots.attribution import plot_causes

        return plot_causes(cause_shares(self._fitted.table))

    @property
    def _blocks(self) -> pd.Index:
        return pd.Index([name for name, _ in self._fitted.table.model.blocks], name="cause")

    def _summary(self) -> Summary:
        return summarize(self._fitted, self.to_frame(), self.notes)

    def _evaluated(self, game: games.Game, index: pd.Index | None = None) -> pd.DataFrame:
        found = self._fitted.ask(questions.contrast, self._fitted.fit, game, notes=Notes())
        return labelled([each[:-3] for each in found], index)

    def _coalition(self, change: Any) -> NDArray[np.int8]:
        """The user's change as a coalition of the mechanisms that matter."""
        model = self._fitted.table.model
        if isinstance(change, Mapping):
            for name in change:
                if name not in model.mechanisms:
                    raise InputError(
                        f"{name!r} is no mechanism.{suggestion(name, model.mechanisms)}"
                    )
            change = [change.get(name, 0) for name in model.mechanisms]
        flags = np.asarray(change, dtype=object)
        if flags.shape != (len(model.mechanisms),) or not all(flag in (0, 1) for flag in flags):
            raise InputError(
                f"A change needs 0 (old) or 1 (new) for each of {listing(model.mechanisms)}:"
                f" {len(model.mechanisms)} values, not {change!r}."
            )
        return flags[[name in model.players for name in model.mechanisms]].astype(np.int8)
