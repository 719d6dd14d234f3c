"""Platt and isotonic calibration of log odds, on rows that the classifier did not see."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcause.core.checks import SettingError, check_choice, check_integer
from jaxcause.core.device import jit
from jaxcause.core.inputs import as_floats
from jaxcause.core.learners.linear import Linear
from jaxcause.core.learners.protocol import Learner
from jaxcause.core.learners.rows import (
    MAX_FOLDS,
    Column,
    Features,
    Scalar,
    assign_folds,
    map_fits,
    prepare,
    ratio_or_zero,
)

METHODS = ("platt", "isotonic")


class Platt(NamedTuple):
    intercept: Scalar
    slope: Scalar


class Isotonic(NamedTuple):
    """A rising curve through the points (score, value), flat beyond them."""

    scores: Float[Array, " knot"]
    values: Float[Array, " knot"]


class CalibratedModel(NamedTuple):
    """One classifier and its calibration for each fold, stacked."""

    models: Any
    calibrations: Platt | Isotonic
    is_converged: Bool[Array, ""]


@dataclass(frozen=True)
class Calibrated:
    """`learner`, with calibrated probabilities; its regressions are unchanged.

    A classifier is trained without each of `folds` folds and calibrated on that fold, and their
    probabilities are averaged.
    """

    learner: Learner
    method: str = "platt"
    folds: int = 5

    def __post_init__(self) -> None:
        if isinstance(self.learner, type) or not isinstance(self.learner, Learner):
            raise SettingError(
                "learner must have the methods regress, classify and predict, as Boosting() has, "
                f"not be {self.learner!r}."
            )
        if isinstance(self.learner, Calibrated):
            raise SettingError("learner is calibrated already. Pass the learner inside it.")
        check_choice("method", self.method, METHODS)
        check_integer("folds", self.folds, 2, MAX_FOLDS)

    def regress(
        self, key: PRNGKeyArray, features: Features, target: Column, weights: Column
    ) -> Any:
        return self.learner.regress(key, features, target, weights)

    @jit(static_argnames="self")
    def classify(
        self, key: PRNGKeyArray, features: Features, target: Column, weights: Column
    ) -> CalibratedModel:
        fold_key, fit_key = jax.random.split(key)
        fold = assign_folds(fold_key, weights, self.folds, target > 0.5)

        def fit_fold(held: Array) -> tuple[Any, Platt | Isotonic]:
            model = self.learner.classify(
                jax.random.fold_in(fit_key, held), features, target, weights * (fold != held)
            )
            log_odds = self.learner.predict(model, features)
            return model, fit_calibration(log_odds, target, weights * (fold == held), self.method)

        models, calibrations = map_fits(fit_fold, jnp.arange(self.folds), _entries(features))
        return CalibratedModel(models, calibrations, jnp.all(getattr(models, "is_converged", True)))

    @jit(static_argnames="self")
    def predict(self, model: Any, features: Features) -> Column:
        if not isinstance(model, CalibratedModel):
            return self.learner.predict(model, features)
        log_odds = map_fits(
            lambda each: apply_calibration(each[1], self.learner.predict(each[0], features)),
            (model.models, model.calibrations),
            _entries(features),
        )
        ones, zeros = jax.nn.sigmoid(log_odds).sum(axis=0), jax.nn.sigmoid(-log_odds).sum(axis=0)
        tiny = jnp.finfo(log_odds.dtype).tiny
        return jnp.log(ones + tiny) - jnp.log(zeros + tiny)


def _entries(features: Features) -> int:
    """The numbers that any learner is taken to need: enough for all products of the columns."""
    rows, columns = features.shape
    return rows * (columns + 10) ** 2


@jit(static_argnames="method")
def fit_calibration(
    log_odds: Column, target: Column, weights: Column, method: str = "platt"
) -> Platt | Isotonic:
    """Learn to correct held-out `log_odds` of a 0/1 `target`. Neither method gives certainty."""
    check_choice("method", method, METHODS)
    scores, target, shares = prepare(log_odds[:, None], target, weights)
    is_used = shares > 0
    if method == "platt":
        # Platt's targets: each class counts as if it had one more row of either kind.
        ones, zeros = is_used @ target, is_used @ (1 - target)
        softened = jnp.where(target > 0.5, (ones + 1) / (ones + 2), 1 / (zeros + 2))
        model = Linear().classify(jax.random.key(0), scores, softened, shares)
        slope = model.coefficients[1] * model.basis.terms.factor[0]
        return Platt(model.coefficients[0] - slope * model.basis.terms.centre[0], slope)

    # Half a row of the unexpected class at each end keeps the end steps away from 0 and 1.
    score = scores[:, 0]
    ends = [jnp.where(is_used, score, jnp.inf).min(), jnp.where(is_used, score, -jnp.inf).max()]
    return isotonic_regression(
        jnp.append(score, jnp.where(is_used.any(), jnp.stack(ends), 0)),
        jnp.append(target, jnp.array([1, 0], target.dtype)),
        jnp.append(shares * is_used.sum(), jnp.full(2, 0.5, shares.dtype)),
    )


def apply_calibration(calibration: Platt | Isotonic, log_odds: Column) -> Column:
    """The corrected log odds."""
    log_odds, *_ = as_floats(log_odds, *calibration)
    if isinstance(calibration, Platt):
        return calibration.intercept + calibration.slope * log_odds
    chance = jnp.interp(log_odds, calibration.scores, calibration.values)
    nearest = jnp.finfo(chance.dtype).eps
    return jax.scipy.special.logit(jnp.clip(chance, nearest, 1 - nearest))


@jit
def isotonic_regression(score: Column, target: Column, weights: Column) -> Isotonic:
    """The rising function of `score` with the least weighted squared error.

    Each pass pools every pair of neighbouring blocks that is out of order, so few are needed.
    """
    score, target, weights = as_floats(score, target, weights)
    # Unused rows join the highest score, where their zero weight changes nothing.
    score = jnp.where(weights > 0, score, jnp.where(weights > 0, score, -jnp.inf).max())
    order = jnp.argsort(score)
    score, both = score[order], jnp.stack([weights * target, weights], axis=1)[order]

    def pool(state: tuple[Array, Column, Array]) -> tuple[Array, Column, Array]:
        starts_block = state[0]
        block = jnp.cumsum(jnp.append(False, starts_block))
        sums = jax.ops.segment_sum(both, block, len(score), indices_are_sorted=True)
        values = ratio_or_zero(sums[:, 0], sums[:, 1])[block]
        rises = values[1:] > values[:-1]
        return rises, values, (rises != starts_block).any()

    first = (score[1:] > score[:-1], jnp.zeros_like(both[:, 0]), jnp.array(True))
    return Isotonic(score, jax.lax.while_loop(lambda state: state[2], pool, first)[1])
