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
from jaxcause.attribution.diagnostics import Cell, Overlap
from jaxcause.attribution.distribution import Distribution, estimate_distribution
from jaxcause.attribution.evaluation import Evaluator, Values
from jaxcause.attribution.learners import Choice
from jaxcause.attribution.prepared import Prepared
from jaxcause.attribution.summary import summarize
from jaxcause.core.attribution import games
from jaxcause.errors import InputError, Notes
from jaxcause.options import listing, suggestion
from jaxcause.results import Estimate, Summarized, Summary, estimate_frame, first_estimate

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
    _values: Values
    _overlap: Overlap
    _evaluator: Evaluator
    _regressor: Choice
    _classifiers: list[str]
    converged: bool = True

    @property
    def num_rows(self) -> int:
        """The rows used, in both samples together."""
        return len(self._data.outcome)

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """For each cause, the rows clipped, each sample's effective size once reweighted to match
        the other in the causes so far, and the largest such weight."""
        return self._overlap.table(self._blocks)

    @cached_property
    def unmatched(self) -> pd.DataFrame:
        """The categories, and pairs of categories, that only one sample has."""
        return pd.DataFrame(self._overlap.cells, columns=Cell._fields)

    @cached_property
    def learners(self) -> pd.DataFrame:
        """The regressor and the classifier used at each cause."""
        regressors = self._evaluator.regressions.chosen
        return pd.DataFrame(
            {"regressor": regressors, "classifier": self._classifiers}, self._blocks
        )

    @property
    def old(self) -> Estimate:
        """The statistic with every mechanism as in the old sample."""
        return self._end(-3)

    @property
    def new(self) -> Estimate:
        return self._end(-2)

    @property
    def total(self) -> Estimate:
        """The change, which the shares add up to."""
        return self._end(-1)

    def to_frame(self, *, simultaneous: bool = False) -> pd.DataFrame:
        """A row per cause, then the outcome's own mechanism.

        With `simultaneous`, the intervals hold for all rows at once; p-values stay per row.
        """
        model, values, critical = self._data.model, self._values, None
        if simultaneous:
            with jax.enable_x64(True):
                critical = self._evaluator.critical_value(values, slice(-3), self.level)
        players = model.players
        place = np.array([[name == player for player in players] for name in model.mechanisms])
        frame = self._frame(
            place @ values.estimate[:-3],
            place @ values.std_error[:-3],
            pd.Index(model.mechanisms, name="cause"),
            critical,
        )
        if values.sampling_error is not None:
            frame["sampling_error"] = place @ values.sampling_error
        return frame

    def counterfactual(self, change: Sequence[int] | Mapping[Any, int]) -> Estimate:
        """The statistic with each mechanism taken from the old sample (0) or the new (1).

        Give a value for each row of `to_frame()`, or `{name: 1}` for those that change.
        """
        game = games.Game(self._coalition(change)[None], np.ones((1, 1)))
        return first_estimate(self._evaluated(game, None))

    def natural_effects(self) -> pd.DataFrame:
        """The change through the causes (indirect) and past them (direct), old to new and back.

        The total is `natural_direct - reverse_indirect`, and `natural_indirect - reverse_direct`.
        """
        game = games.natural_effects_game(len(self._data.model.players))
        return self._evaluated(game, pd.Index(_NATURAL_EFFECTS, name="effect"))

    def distribution(
        self, *changes: Sequence[int] | Mapping[Any, int], grid: Sequence[float] | None = None
    ) -> Distribution:
        """The outcome's CDF in each sample and under each change, with simultaneous bands.

        Changes are written as for `counterfactual`. The default is all causes changed, and the
        outcome's own mechanism not.
        """
        players = self._data.model.players
        coalitions: list[NDArray] = [self._coalition(change) for change in changes] or [
            np.arange(len(players)) < len(players) - 1
        ]
        with jax.enable_x64(True):
            return estimate_distribution(
                self._evaluator, self._regressor, coalitions, grid, self.level, self.method
            )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """A waterfall of the shares, with their intervals."""
        from jaxcause.plots.attribution import plot_waterfall

        outcome, (old, new) = self._data.model.outcome, self._data.labels
        shares = self.to_frame().rename(index={outcome: f"{outcome}, given its causes"})
        whiskers = f" (whiskers: {100 * self.level:g}% intervals)" * (self.method == "robust")
        unit = f"change in the {self._evaluator.measure.name}{whiskers}"
        return plot_waterfall(shares, self.total, f"From {old} to {new}", unit, ax)

    def plot_causes(self) -> "list[Axes]":
        """How each cause's distribution differs between the samples, a panel for each column."""
        from jaxcause.plots.attribution import plot_causes

        return plot_causes(cause_shares(self._data))

    @property
    def _data(self) -> Prepared:
        return self._evaluator.regressions.runner.data

    @property
    def _blocks(self) -> pd.Index:
        return pd.Index([name for name, _ in self._data.model.blocks], name="cause")

    def _summary(self) -> Summary:
        return summarize(self, self._data, self._evaluator.measure.name)

    def _frame(self, estimate: Any, error: Any, index: Any, critical: Any = None) -> pd.DataFrame:
        error = error if self.method == "robust" else np.full_like(error, np.nan)
        return estimate_frame(estimate, error, index, level=self.level, critical=critical)

    def _end(self, position: int) -> Estimate:
        estimate, error = self._values.estimate[position], self._values.std_error[position]
        if self._data.is_adjusted:
            return first_estimate(self._frame(estimate, error, None))
        # Plain sample statistics have valid errors, whatever the method.
        return first_estimate(estimate_frame(estimate, error, level=self.level))

    def _evaluated(self, game: games.Game, index: pd.Index | None) -> pd.DataFrame:
        with jax.enable_x64(True):
            values = self._evaluator.evaluate(game, Notes())
        return self._frame(values.estimate[:-3], values.std_error[:-3], index)

    def _coalition(self, change: Any) -> NDArray[np.int8]:
        """The user's change as a coalition of the mechanisms that matter."""
        model = self._data.model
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
