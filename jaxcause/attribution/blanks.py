"""The warning about dropped rows, which waits until the fit says how much they matter."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from jaxcause.attribution.samples import Samples
from jaxcause.attribution.statistics import transformed
from jaxcause.core.attribution.given import Given
from jaxcause.core.attribution.observed import observed_change
from jaxcause.core.padding import pad_rows
from jaxcause.errors import InputError, JaxcauseWarning, MissingValuesWarning, Notes
from jaxcause.results import number
from jaxcause.tables.columns import numeric_values


class DroppedRows(Notes):
    """Passes its warnings on to `notes` at the end of a `with` block."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes

    def warn(self, message: str, category: type[JaxcauseWarning] = JaxcauseWarning) -> None:
        self.append(message)

    def weigh(
        self,
        kept: Samples,
        read_all: Callable[[], Samples],
        outcome: Any,
        statistic: Any,
        error: float,
    ) -> None:
        """Say so if the rows with a blank cause move the observed change by more than `error`."""
        if not self:
            return
        with suppress(InputError):  # Rows that were dropped need not be usable.
            without, whole = (_change(each, outcome, statistic) for each in (kept, read_all()))
            if abs(whole - without) > error:
                self[:] = [
                    f"{' '.join(self)} That moves the observed change from {number(whole)} to"
                    f" {number(without)}, by more than its standard error of {number(error)}."
                    ' missing="label" keeps the rows whose cause is blank.'
                ]

    def __enter__(self) -> "DroppedRows":
        return self

    def __exit__(self, *_: object) -> None:
        """Also after a refusal, which the dropped rows may explain."""
        for message in self:
            self._notes.warn(message, MissingValuesWarning)


def _change(samples: Samples, outcome: Any, statistic: Any) -> float:
    values = numeric_values(samples.columns[outcome])
    if callable(statistic):
        values, statistic = transformed(statistic, values, outcome), "mean"
    arrays = np.empty((len(values), 0)), values, samples.weights, samples.copies, samples.is_new
    return float(observed_change(Given._make(map(pad_rows, arrays)), statistic=statistic))
