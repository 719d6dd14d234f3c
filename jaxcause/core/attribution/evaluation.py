"""Any contrast of coalitions with its errors, a bounded block of scores at a time.

A mean's contrasts have scores of their own. Any other statistic is formed for each coalition, and
again for each draw of the multiplier bootstrap. Every game is evaluated `with_ends`, so its last
three quantities are "all old", "all new" and their difference.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxcause.core.attribution import games, tree
from jaxcause.core.attribution.data import Data
from jaxcause.core.attribution.inference import Linearized, linearize
from jaxcause.core.attribution.polynomial import coalition_scores
from jaxcause.core.attribution.regressions import Fit, Regressions, regress
from jaxcause.core.attribution.settings import Settings
from jaxcause.core.attribution.shapley import shapley_scores
from jaxcause.core.blocks import sum_blocks
from jaxcause.core.bootstrap import multiplier_draws
from jaxcause.core.checks import SettingError
from jaxcause.core.device import block_size, jit
from jaxcause.core.staging import each

DEFAULT_DRAWS = 500
_MAX_DRAWN = 2**28
_SCORES_AT_ONCE = 2**24
_FIRST_TARGET = np.zeros(1, np.int32)

FitNodes = Callable[..., tree.Fits]


class Values(NamedTuple):
    """Estimates with either their influence or draws of their errors.

    `sampling_error` comes from sampling orders, and `unconverged` counts a learner's fits.
    """

    estimate: Float[Array, " quantity"]
    influence: Float[Array, "unit quantity"] | None
    errors: Float[Array, "draw quantity"] | None
    sampling_error: Float[Array, " player"] | None
    unconverged: Int[Array, ""]

    @property
    def std_error(self) -> Float[Array, " quantity"]:
        if self.influence is not None:
            return Linearized(self.estimate, self.influence).std_error
        assert self.errors is not None
        return self.errors.std(axis=0, ddof=1)


class Means(NamedTuple):
    estimate: Float[Array, "coalition target"]
    errors: Float[Array, "draw coalition target"]
    unconverged: Int[Array, ""]


class _Draws(NamedTuple):
    number: int | None
    multiplier: str


def exact_shapley(key: PRNGKeyArray, fit: Fit, settings: Settings) -> Values:
    """For a mean, and regressions on a basis."""
    ends = np.repeat(games.all_coalitions(1), len(fit.data.model.players), axis=1)
    use = partial(_shapley, key, draws=_Draws(settings.bootstrap, settings.multiplier))
    return regress(key, fit, _FIRST_TARGET, ends, settings, tree.fit_nodes, use)


def evaluate(
    key: PRNGKeyArray,
    fit: Fit,
    game: games.Game,
    settings: Settings,
    fit_nodes: FitNodes = tree.fit_nodes,
) -> Values:
    game = games.with_ends(game)
    if hasattr(fit.measure, "combine"):
        return _combined(fit, drawn_means(key, fit, game.coalitions, settings, fit_nodes), game)
    use = partial(_contrasts, key, game, draws=_Draws(settings.bootstrap, settings.multiplier))
    return regress(key, fit, _FIRST_TARGET, game.coalitions, settings, fit_nodes, use)


def drawn_means(
    key: PRNGKeyArray,
    fit: Fit,
    coalitions: Int[np.ndarray, "coalition player"],
    settings: Settings,
    fit_nodes: FitNodes = tree.fit_nodes,
) -> Means:
    """Every target's mean for each coalition. One multiplier a unit serves them all."""
    count, width = settings.bootstrap or DEFAULT_DRAWS, fit.measure.width
    if count * len(coalitions) * width > _MAX_DRAWN:
        raise SettingError(
            f"{count:,} draws of {len(coalitions):,} coalitions are too many to hold. Lower"
            " bootstrap= or permutations=."
        )
    use = partial(_means, key, draws=_Draws(count, settings.multiplier))

    def of_targets(fit: Fit, which: Array) -> Means:
        return regress(key, fit, which, coalitions, settings, fit_nodes, use)

    most = 32 if isinstance(settings.regressor_used, str) else 8
    runs = _runs(width, min(most, _at_once(width, len(fit.data.unit))))
    return _side_by_side(each(of_targets, fit, runs), width=width)


@jit(static_argnames="draws")
def _shapley(key: PRNGKeyArray, regressions: Regressions, *, draws: _Draws) -> Values:
    fitted, flags = regressions.on_basis(), regressions.flags
    shapley = shapley_scores(fitted, **flags)
    if flags["adjusted"]:
        ends = coalition_scores(fitted, regressions.coalitions, **flags)[..., 0]
    else:
        ends = jnp.stack([1 - fitted.rows.is_new, fitted.rows.is_new], axis=1) * fitted.targets
    total = ends[:, 1:] - ends[:, :1]
    if not flags["corrected"]:  # What regression misses at the ends counts equally for everyone.
        shapley += (total - shapley.sum(axis=1, keepdims=True)) / shapley.shape[1]
    scores = jnp.concatenate([shapley, ends, total], axis=1)
    sums = np.append(np.zeros(shapley.shape[1], np.int8), np.array([1, 1, 0], np.int8))
    return _of_scores(key, regressions, scores, sums, None, draws)


@jit(static_argnames="draws")
def _contrasts(
    key: PRNGKeyArray, game: games.Game, regressions: Regressions, *, draws: _Draws
) -> Values:
    score, data, count = regressions.scorer(), regressions.fit.data, len(game.coalitions)
    contrasts, samples = _in_type(game, data)

    def of_some(some: Array, contrasts: Array, samples: Array | None) -> tuple[Array, Array | None]:
        scores = score(some)[..., 0]
        if samples is None:
            return scores @ contrasts, None
        return scores @ contrasts, jnp.tensordot(_linearized(data, scores).estimate, samples, 1)

    weights = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), (contrasts, samples))
    at_once = _at_once(count, len(data.unit) * data.model.mechanisms)
    scores, orders = sum_blocks(
        of_some, (jnp.arange(count), *weights), jnp.ones(count, bool), at_once
    )
    return _of_scores(key, regressions, scores, contrasts.sum(axis=1), orders, draws)


@jit(static_argnames="draws")
def _means(key: PRNGKeyArray, regressions: Regressions, *, draws: _Draws) -> Means:
    score, data, count = regressions.scorer(), regressions.fit.data, len(regressions.coalitions)
    width, centres = len(regressions.which), regressions.targets()[1]

    def of_some(some: Array) -> tuple[Array, Array]:
        estimate, influence = _linearized(data, score(some), by_rank=True)
        return estimate, multiplier_draws(key, influence, *draws).T

    runs = _runs(count, _at_once(count, len(data.unit) * width))
    estimate, errors = jax.lax.map(of_some, runs)
    errors = errors.reshape(runs.size, width, -1)[:count].transpose(2, 0, 1)
    return Means(
        estimate.reshape(-1, width)[:count] + centres[None], errors, regressions.unconverged
    )


@jit(static_argnames="width")
def _side_by_side(runs: Means, *, width: int) -> Means:
    def joined(values: Array) -> Array:
        return jnp.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)[..., :width]

    return Means(joined(runs.estimate), joined(runs.errors), runs.unconverged.sum())


@jit
def _combined(fit: Fit, means: Means, game: games.Game) -> Values:
    contrasts, samples = _in_type(game, fit.data)
    drawn = jnp.concatenate([means.estimate[None], means.estimate[None] + means.errors])
    drawn = fit.measure.combine(drawn)  # type: ignore[union-attr]
    errors = (drawn[1:] - drawn[:1]) @ contrasts.T
    orders = None if samples is None else samples @ drawn[0]
    return Values(contrasts @ drawn[0], None, errors, _sampling_error(orders), means.unconverged)


def _of_scores(
    key: PRNGKeyArray,
    regressions: Regressions,
    scores: Float[Array, "row quantity"],
    sums: Float[np.ndarray | Array, " quantity"],
    orders: Float[Array, "order player"] | None,
    draws: _Draws,
) -> Values:
    """`sums` says how many times each quantity holds the mean that was taken off the target."""
    estimate, influence = _linearized(
        regressions.fit.data, scores, by_rank=draws.number is not None
    )
    estimate += sums * regressions.targets()[1]
    values = Values(estimate, influence, None, _sampling_error(orders), regressions.unconverged)
    if draws.number is None:
        return values
    return values._replace(influence=None, errors=multiplier_draws(key, influence, *draws))


def _linearized(data: Data, scores: Float[Array, "row ..."], by_rank: bool = False) -> Linearized:
    """Listed by rank, a unit gets the same multiplier however the rows were ordered or padded."""
    unit = data.unit if by_rank or data.is_clustered else None
    rows, is_adjusted = data.tiles.rows, data.model.is_adjusted
    return linearize(scores, rows, unit, clusters=len(data.unit), adjusted=is_adjusted)


def _sampling_error(orders: Float[Array, "order player"] | None) -> Float[Array, " player"] | None:
    return None if orders is None else orders.std(axis=0, ddof=1) / len(orders) ** 0.5


def _in_type(game: games.Game, data: Data) -> tuple[Array, Array | None]:
    return jax.tree.map(lambda array: array.astype(data.tiles.outcome.dtype), tuple(game[1:]))


def _at_once(count: int, scores: int) -> int:
    return block_size(count, 4 * scores, cpu=max(1, min(64, _SCORES_AT_ONCE // scores)))


def _runs(count: int, longest: int) -> Int[np.ndarray, "run member"]:
    """The numbers below `count` in runs of one length. The last number is repeated to fill them."""
    runs = -(-count // longest)
    return np.arange(runs * -(-count // runs), dtype=np.int32).clip(max=count - 1).reshape(runs, -1)
