"""From a game's values to intervals and bands, and the later questions about a fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcause.core.attribution import games, tree
from jaxcause.core.attribution.data import Data
from jaxcause.core.attribution.evaluation import Means, Values, drawn_means, evaluate
from jaxcause.core.attribution.regressions import Fit, with_measure
from jaxcause.core.attribution.settings import Settings
from jaxcause.core.attribution.statistics import Shares, monotone
from jaxcause.core.bootstrap import multiplier_draws, simultaneous_critical_value
from jaxcause.core.device import jit
from jaxcause.core.estimates import Estimates, normal_estimates

_BAND_DRAWS = 2000


class Reading(NamedTuple):
    """The settings that turn values into intervals. None of them compiles anew."""

    level: float
    clip: float
    is_robust: bool

    @classmethod
    def of(cls, settings: Settings) -> "Reading":
        return cls(settings.level, settings.clip, settings.method == "robust")


@jit
def estimates_of(
    data: Data, values: Values, reading: Reading, critical: Float[Array, ""] | None = None
) -> Estimates:
    """Only the robust method's scores allow for the error of fitting, so the others get no error.

    The last three quantities are the exception unless they are adjusted: plain sample statistics.
    """
    count = len(values.estimate)
    is_plain = (np.arange(count) >= count - 3) & (not data.model.is_adjusted)
    is_usable = data.census.is_usable(reading.clip)
    estimate = jnp.where(is_usable, values.estimate, jnp.nan)
    std_error = jnp.where(is_usable & (reading.is_robust | is_plain), values.std_error, jnp.nan)
    return normal_estimates(estimate, std_error, reading.level, critical=critical)


def contrast(
    key: PRNGKeyArray,
    fit: Fit,
    game: games.Game,
    settings: Settings,
    fit_nodes: Callable[..., tree.Fits] = tree.fit_nodes,
) -> tuple[Estimates, Int[Array, ""]]:
    """The game's quantities and then the three ends, and how many fits stopped early."""
    values = evaluate(key, fit, game, settings, fit_nodes)
    return estimates_of(fit.data, values, Reading.of(settings)), values.unconverged


def simultaneous(key: PRNGKeyArray, data: Data, values: Values, settings: Settings) -> Estimates:
    """With intervals that hold for all but the three ends at once."""
    return _simultaneous(key, data, values, Reading.of(settings), multiplier=settings.multiplier)


def distributions(
    key: PRNGKeyArray,
    fit: Fit,
    coalitions: Int[np.ndarray, "coalition player"],
    grid: Float[Array, " point"],
    settings: Settings,
    fit_nodes: Callable[..., tree.Fits] = tree.fit_nodes,
) -> tuple[Estimates, Int[Array, ""]]:
    """Each coalition's CDF on the grid, with a band for the whole curve."""
    fit = with_measure(fit.data, fit.weights, Shares(grid), settings)
    means = drawn_means(key, fit, coalitions, settings, fit_nodes)
    return _curves(means, Reading.of(settings)), means.unconverged


def with_outcome(data: Data, outcome: Float[np.ndarray | Array, " row"]) -> Data:
    """The same rows and folds with another outcome, given for the old sample and then the new."""
    tiles, tuning = data.tiles._replace(outcome=jnp.asarray(outcome)[data.source]), data.tuning
    if tuning is not None and tuning.tiles is not None:
        again = tuning.tiles._replace(outcome=tiles.outcome[tuning.source])
        tuning = tuning._replace(tiles=again)
    return replace(data, tiles=tiles, tuning=tuning)


@jit(static_argnames="multiplier")
def _simultaneous(
    key: PRNGKeyArray, data: Data, values: Values, reading: Reading, *, multiplier: str
) -> Estimates:
    errors = values.errors
    if errors is None:
        errors = multiplier_draws(key, values.influence, _BAND_DRAWS, multiplier)
    critical = simultaneous_critical_value(errors[:, :-3], values.std_error[:-3], reading.level)
    return estimates_of(data, values, reading, critical)


@jit
def _curves(means: Means, reading: Reading) -> Estimates:
    def curve(estimate: Array, errors: Array) -> Estimates:
        std_error = errors.std(axis=0, ddof=1)
        critical = simultaneous_critical_value(errors, std_error, reading.level)
        std_error = jnp.where(reading.is_robust, std_error, jnp.nan)
        found = normal_estimates(estimate, std_error, critical=critical)
        rearranged = ("estimate", "ci_low", "ci_high")  # That keeps a band's coverage.
        return found._replace(**{name: monotone(getattr(found, name)) for name in rearranged})

    return jax.vmap(curve, (0, 1))(means.estimate, means.errors)
