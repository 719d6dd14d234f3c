"""The features' derivative in the dose, by differences, so that any transform has one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcause.effects.blocks import Piece
from jaxcause.effects.factors import AS_OBSERVED, Setting
from jaxcause.effects.fitted import Fitted
from jaxcause.effects.rows import Chunk
from jaxcause.errors import InputError
from jaxcause.tables.columns import is_numeric, numeric_values

_STEP = 1e-5


@dataclass(frozen=True)
class Dose:
    """Steps stay within the doses that were seen, outside which a spline may have no value."""

    name: Any
    low: float
    high: float

    @classmethod
    def of(cls, fitted: Fitted) -> "Dose":
        name = fitted.roles.treatment
        column = fitted.rows.source.header[name]
        is_label = any(name in factor.columns for factor in fitted.census.levels)
        if is_label or column.dtype.kind == "b" or not is_numeric(column):
            raise InputError(
                f"A slope needs a dose, and the formula takes {name!r} as labels. Use effect()."
            )
        if name in fitted.roles.offset_columns:
            raise InputError(f"A slope needs a dose that is not also the offset, as {name!r} is.")
        ends = [(doses.min(), doses.max()) for doses in (c.numbers(name) for c in fitted.rows)]
        return cls(name, np.min(ends), np.max(ends))

    def tangent(self, piece: Piece, setting: Setting) -> Any:
        frame = setting.apply(piece.chunk.frame.iloc[piece.rows])
        near, far = (self._difference(piece, frame, step) for step in (_STEP, 2 * _STEP))
        scale = np.abs(near).max(1, keepdims=True)
        if (np.abs(near - far) > 0.02 * scale + 1e-6 * np.abs(near).max()).any():
            raise InputError(
                f"A term of the formula jumps, or is infinitely steep, at some rows' {self.name!r},"
                " so it has no slope there. Compare two doses with effect(arm=..., control=...)."
            )
        return near

    def _difference(self, piece: Piece, frame: Any, step: float) -> Any:
        doses = numeric_values(frame[self.name])
        span = self.high - self.low or 1.0
        steps = step * np.clip(np.abs(doses), 1e-3 * span, span)
        low = np.where(doses >= self.low, np.maximum(doses - steps, self.low), doses - steps)
        high = np.where(doses <= self.high, np.minimum(doses + steps, self.high), doses + steps)

        def features(values: Any) -> Any:
            moved = frame.copy(deep=False)
            moved[self.name] = values
            return replace(piece, chunk=Chunk(moved), rows=slice(0, len(moved))).features(
                AS_OBSERVED
            )

        return (features(high) - features(low)) * piece.padded(1 / (high - low))
