"""Estimating any contrast of coalitions, with its errors, a bounded block of scores at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcause.attribution.regressions import BasisRegressions, Regressions
from jaxcause.attribution.statistics import Measure
from jaxcause.core.attribution import games, inference
from jaxcause.core.bootstrap import multiplier_draws, simultaneous_critical_value
from jaxcause.core.device import seed_key
from jaxcause.errors import InputError, Notes

DEFAULT_DRAWS = 500
_BLOCK_ENTRIES = 2**24
_MAX_DRAWN = 2**28


class Values(NamedTuple):
    """Estimates with their influence (unit, quantity) or bootstrap errors (draw, quantity)."""

    estimate: NDArray[np.float64]
    influence: Any = None
    errors: Any = None
    sampling_error: Any = None

    @property
    def std_error(self) -> NDArray[np.float64]:
        if self.errors is None:
            return np.sqrt(np.einsum("uq,uq->q", self.influence, self.influence))
        return np.asarray(self.errors.std(axis=0, ddof=1))


@dataclass(frozen=True)
class Evaluator:
    """Every game is evaluated `games.with_ends`: its last three quantities are old, new, total."""

    regressions: Regressions
    measure: Measure
    draws: int | None
    multiplier: str
    seed: int

    @property
    def has_polynomial_shapley(self) -> bool:
        return isinstance(self.regressions, BasisRegressions) and self.measure.combine is None

    def polynomial_shapley(self) -> Values:
        assert isinstance(self.regressions, BasisRegressions)
        targets, (centre,) = self._targets(np.arange(1))
        found = self.regressions.shapley(targets)
        estimate = found.estimate.copy()
        estimate[-3:-1] += centre
        return self._linear(estimate, found.influence)

    def evaluate(self, game: games.Game, notes: Notes) -> Values:
        game = games.with_ends(game)
        if self.measure.combine is None:
            values = np.zeros(len(game.coalitions))
            influence = np.zeros(())
            for which, _, found in self._blocks(game.coalitions, notes):
                values[which] = found.estimate[:, 0]
                influence = influence + found.influence[..., 0] @ game.contrasts[:, which].T
            result = self._linear(game.contrasts @ values, influence)
        else:
            means, errors = self.bootstrapped_means(game.coalitions, notes)
            drawn = np.asarray(self.measure.combine(np.concatenate([means[None], means + errors])))
            values = drawn[0]
            result = Values(game.contrasts @ values, errors=(drawn[1:] - values) @ game.contrasts.T)
        return result._replace(sampling_error=games.sampling_error(game, values))

    def bootstrapped_means(self, coalitions: NDArray, notes: Notes) -> tuple[NDArray, NDArray]:
        """Means (coalition, target), and draws of their errors with one multiplier a unit."""
        shape = (self.draws or DEFAULT_DRAWS, len(coalitions), self.measure.width)
        if np.prod(shape) > _MAX_DRAWN:
            raise InputError(
                f"{shape[0]:,} draws of {shape[1]:,} coalitions are too many to hold. Lower"
                " bootstrap= or permutations=."
            )
        means, errors = np.zeros(shape[1:]), np.zeros(shape)
        for which, targets, found in self._blocks(coalitions, notes):
            means[which, targets] = found.estimate
            drawn = self._draw(found.influence.reshape(len(found.influence), -1))
            errors[:, which, targets] = drawn.reshape(-1, *found.estimate.shape)
        return means, errors

    def critical_value(self, values: Values, which: slice, level: float) -> float:
        """The width, in standard errors, of a band that covers these quantities at once."""
        errors = self._draw(values.influence, 2000) if values.errors is None else values.errors
        return float(simultaneous_critical_value(errors[:, which], values.std_error[which], level))

    def _blocks(
        self, coalitions: NDArray, notes: Notes
    ) -> Iterator[tuple[slice, slice, inference.Linearized]]:
        """Estimates (coalition, target) and influence (unit, coalition, target), block by block."""
        data, flags = self.regressions.runner.data, self.regressions.flags
        room = max(1, _BLOCK_ENTRIES // len(data.tiled.source))
        width = min(self.regressions.most_targets, room, self.measure.width)
        for target_slice, target_numbers in _runs(self.measure.width, width):
            targets, centres = self._targets(target_numbers)
            scorer = self.regressions.scorer(targets, coalitions, notes)
            for coalition_slice, which in _runs(len(coalitions), min(max(1, room // width), 64)):
                scores = scorer(which)
                if not (flags["corrected"] or flags["adjusted"]):
                    scores = inference.pin_ends(scores, coalitions[which], targets, data.tiled.rows)
                estimate, influence = self._linearize(scores)
                kept = np.s_[..., : _length(coalition_slice), : _length(target_slice)]
                found = inference.Linearized(
                    (estimate.reshape(len(which), -1) + centres)[kept],
                    influence.reshape(len(influence), len(which), -1)[kept],
                )
                yield coalition_slice, target_slice, found

    def _targets(self, which: NDArray) -> tuple[NDArray, NDArray]:
        data = self.regressions.runner.data
        _, rows, source = data.tiled
        return self.measure.centred_targets(data.outcome[source], rows.weights, which)

    def _linearize(self, scores: Any) -> Any:
        data = self.regressions.runner.data
        return jax.device_get(
            inference.linearize(
                scores, data.tiled.rows, adjusted=data.is_adjusted, **data.clustering
            )
        )

    def _linear(self, estimate: NDArray, influence: Any) -> Values:
        if self.draws is None:
            return Values(estimate, influence)
        return Values(estimate, errors=self._draw(influence))

    def _draw(self, influence: Any, default: int = DEFAULT_DRAWS) -> NDArray[np.float64]:
        key = seed_key(self.seed)
        return np.asarray(multiplier_draws(key, influence, self.draws or default, self.multiplier))


def _runs(count: int, longest: int) -> Iterator[tuple[slice, NDArray[np.intp]]]:
    """Consecutive runs of one length, which compile once; the last repeats its final member."""
    length = -(-count // -(-count // longest))
    for start in range(0, count, length):
        yield (
            slice(start, min(start + length, count)),
            np.arange(start, start + length).clip(max=count - 1),
        )


def _length(run: slice) -> int:
    return int(run.stop - run.start)
