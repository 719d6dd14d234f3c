"""What `simulate` returns."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcause.errors import InputError
from jaxcause.options import counted
from jaxcause.results import Summarized, Summary
from jaxcause.simulation.identity import describe
from jaxcause.simulation.outputs import element_names, flatten
from jaxcause.simulation.summaries import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Summaries take this many numbers at a time, so that their scratch arrays stay small.
NUMBERS_AT_ONCE = 2**20
PRINTED_ROWS = 30


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Summarized):
    """The replicates of an experiment, and their summaries.

    Attributes:
        replicates: How many were run in each scenario, numbered from `start`.
        restored: How many came from the checkpoint, over all scenarios.
        seconds: The wall time of the call, compilation included.
    """

    name: str | None
    replicates: int
    start: int
    seed: int
    precision: str
    restored: int
    seconds: float
    _values: dict[str, Any] | None
    _tally: Tally

    @property
    def values(self) -> dict[str, Any]:
        """The experiment's dict as NumPy arrays: replicates first, then scenarios if any."""
        if self._values is None:
            raise InputError(
                "This run kept only its summary. Run it again with keep_values=True; "
                "with a checkpoint, nothing is computed twice."
            )
        return self._values

    @property
    def scenarios(self) -> pd.DataFrame:
        """A row per scenario, in the order of the second axis of `values`."""
        rows = [scenario.fields for scenario in self._tally.scenarios]
        return pd.DataFrame([{name: _label(value) for name, value in row.items()} for row in rows])

    def to_frame(self) -> pd.DataFrame:
        """A row per scenario and replicate, and a column per number that the experiment returns."""
        count = len(self._tally.scenarios)
        columns: dict[str, np.ndarray] = {}
        for name, array in self._by_scenario().items():
            labels = element_names(name, array.shape[2:])
            table = array.swapaxes(0, 1).reshape(count * self.replicates, len(labels))
            columns |= dict(zip(labels, table.T, strict=True))
        numbers = np.tile(np.arange(self.start, self.start + self.replicates), count)
        positions = np.repeat(np.arange(count), self.replicates)
        return pd.DataFrame(columns, self._index(positions, pd.Index(numbers, name="replicate")))

    def summary(self, truth: Any = None, *, level: float | None = None) -> pd.DataFrame:
        """Each estimator's failures, bias, RMSE, MAE, coverage and power, with Monte Carlo errors.

        An output `x` (or `x_estimate`) is judged together with `x_std_error`, `x_ci_low`,
        `x_ci_high`, `x_p_value`, `x_converged` and `x_truth`, where the experiment returns them.
        A replicate fails if these are not finite or it did not converge. Failures are counted,
        and left out of that estimator's other columns. A family's result that gives an estimate
        without an interval or a p-value is counted under `no_interval` or `no_p_value` instead.

        Args:
            truth: A number or array, the name of an output or scenario field, a dict of those by
                estimator, or a function of the scenario that returns any of them.
            level: Of the intervals built from a standard error, and of the tests against zero.
        """
        frame = self._tallied(truth, level).to_frame()
        positions = frame.index.get_level_values("position").to_numpy()
        return frame.set_axis(self._index(positions, frame.index.get_level_values("estimator")))

    def plot(
        self,
        measure: str | None = None,
        *,
        truth: Any = None,
        x: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a measure of `summary` with its Monte Carlo interval, or the estimates' spread.

        Args:
            measure: "mean", "bias", "rmse", "mae", "coverage", "power" or "distribution". By
                default the distribution for one scenario, else the RMSE, or the mean if there is
                no truth.
            x: The scenario field along the horizontal axis. By default the first that varies.
        """
        from jaxcause.plots import simulation as plots

        table = self.summary(truth)
        if measure is None:
            has_one_sample = len(self._tally.scenarios) == 1 and self._values is not None
            measure = "distribution" if has_one_sample else "rmse" if "rmse" in table else "mean"
        if measure == "distribution":
            return plots.plot_distributions(self._estimates(truth), table, ax)
        return plots.plot_measure(table, measure, x, self._tally.level, ax)

    def _estimates(self, truth: Any) -> list[np.ndarray]:
        """For each row of the summary, the estimates that did not fail."""
        tally, arrays = self._tallied(truth, None), self._by_scenario()
        return [
            estimates
            for position in range(len(tally.scenarios))
            for estimates in tally.successes(
                position, {name: array[:, position] for name, array in arrays.items()}
            )
        ]

    def _by_scenario(self) -> dict[str, np.ndarray]:
        arrays = flatten(self.values)
        if self._tally.scenarios[0].fields:
            return arrays
        return {name: array[:, None] for name, array in arrays.items()}

    def _tallied(self, truth: Any, level: float | None) -> Tally:
        given = self._tally
        truth = given.truth if truth is None else truth
        level = given.level if level is None else level
        if self._values is None:
            is_same = truth is given.truth or (
                not callable(truth) and describe(truth) == describe(given.truth)
            )
            if level != given.level or not is_same:
                raise InputError(
                    "This run kept only running sums, for the truth and level given to simulate. "
                    "Pass the new ones to simulate; with a checkpoint, nothing is computed twice."
                )
            return given
        tally = Tally(given.nested, given.scenarios, truth, level)
        arrays = self._by_scenario()
        widest = max(math.prod(array.shape[2:]) for array in arrays.values())
        step = max(1, NUMBERS_AT_ONCE // max(1, widest))
        for position in range(len(given.scenarios)):
            for first in range(0, self.replicates, step):
                rows = slice(first, first + step)
                tally.add(position, {name: array[rows, position] for name, array in arrays.items()})
        return tally

    def _index(self, positions: np.ndarray, last: pd.Index) -> pd.Index:
        scenarios = self.scenarios
        if scenarios.empty:
            return last
        if last.name in scenarios:
            last = last.rename(f"{last.name}_")
        return pd.MultiIndex.from_arrays(
            [*(scenarios[name].take(positions) for name in scenarios), last]
        )

    def _summary(self) -> Summary:
        count = len(self._tally.scenarios)
        size = counted(self.replicates, "replicate")
        size += f" in each of {count:,} scenarios" if count > 1 else ""
        lines = [f"{size}, numbered from {self.start:,}; seed {self.seed}, {self.precision}."]
        if self.restored:
            lines.append(f"{self.restored:,} came from the checkpoint.")
        table = self.summary()
        shown = [name for name in table if name != "replicates" and not name.endswith("mc_error")]
        footer = ["summary() adds the Monte Carlo errors."]
        if len(table) > PRINTED_ROWS:
            footer.insert(0, f"These are the first {PRINTED_ROWS} of {len(table):,} rows.")
        notes = []
        if failing := int((table["failures"] > 0).sum()):
            notes.append(
                f"Replicates failed in {counted(failing, 'row')}. They are counted under failures "
                "and left out of the other columns."
            )
        title = f"Simulation: {self.name}" if self.name else "Simulation"
        return Summary(title, lines, table[shown].head(PRINTED_ROWS), footer, notes)


def _label(value: Any) -> Any:
    """A scenario's value as something that an index can hold and sort."""
    if np.isscalar(value):
        return value
    described = describe(value)
    return described if np.isscalar(described) else str(described)
