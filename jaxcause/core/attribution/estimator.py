"""Change attribution as one pure function, and the steps that it is made of."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcause.core.attribution import games, tree
from jaxcause.core.attribution.data import Census, Data, Sample, prepare
from jaxcause.core.attribution.evaluation import Values, evaluate, exact_shapley
from jaxcause.core.attribution.grids import measure_for
from jaxcause.core.attribution.questions import Reading, estimates_of
from jaxcause.core.attribution.ratios import Overlap
from jaxcause.core.attribution.regressions import Fit, choose, with_measure
from jaxcause.core.attribution.settings import Settings
from jaxcause.core.attribution.weights import fit_weights
from jaxcause.core.checks import SettingError
from jaxcause.core.device import jit, side_by_side, unbatched_on_cpu
from jaxcause.core.estimates import Estimates as Result
from jaxcause.core.inputs import as_floats

DEFAULT_PERMUTATIONS = 32
_MAX_GAME_ENTRIES = 2**27
_FEW_CLUSTERS = 30


class Info(NamedTuple):
    """The change's ends, and diagnostics.

    Attributes:
        is_converged: Whether every fit converged, and the data allow an answer (see `census`).
        old, new, total: The statistic with all mechanisms old, all new, and their difference.
        sampling_error: Of each share, where orders are sampled. The intervals leave it out.
        regressors, classifiers: What "auto" chose at each block, as a place in the `names` of
            `REGRESSORS` and `CLASSIFIERS`.
        unconverged: How many of the regressor's fits stopped early, and of the classifier's.
        has_few_clusters, has_thin_tail, has_ties: Reasons to doubt the intervals. The last two
            are for a quantile: few rows of a sample beyond it, or many rows at it.
    """

    is_converged: Bool[Array, ""]
    old: Result
    new: Result
    total: Result
    sampling_error: Float[Array, " mechanism"]
    regressors: Int[Array, " block"]
    classifiers: Int[Array, " block"]
    unconverged: Int[Array, " 2"]
    overlap: Overlap
    census: Census
    has_few_clusters: Bool[Array, ""]
    has_thin_tail: Bool[Array, " 2"]
    has_ties: Bool[Array, ""]


@jit
def estimate(
    key: PRNGKeyArray,
    old: Sample,
    new: Sample,
    settings: Settings = Settings(),  # noqa: B008
    *,
    cluster: tuple[ArrayLike, ArrayLike] | None = None,
) -> tuple[Result, Info]:
    """Each cause's share of the change, and last that of the outcome's own mechanism.

    `cluster` numbers the related rows of the old sample and of the new. All is NaN if the data
    allow no answer, and so are the errors of a method other than "robust".
    """
    if callable(function := settings.statistic):
        old, new = (s._replace(outcome=function(*as_floats(s.outcome))) for s in (old, new))
    return unbatched_on_cpu(all_steps)(key, old, new, settings, cluster)


def all_steps(
    key: PRNGKeyArray, old: Sample, new: Sample, settings: Settings, cluster: Any
) -> tuple[Result, Info]:
    fit = fit_change(key, prepare(key, old, new, settings, cluster), settings)
    return conclude(fit, decompose(key, fit, settings), settings)


def fit_change(
    key: PRNGKeyArray,
    data: Data,
    settings: Settings,
    fit_nodes: Callable[..., tree.Fits] = tree.fit_nodes,
) -> Fit:
    """Fit the weights, and choose the regressions. `fit_nodes` runs a learner's fits."""
    measure = measure_for(settings.statistic, data)
    weigh = partial(fit_weights, key, data, settings, fit_nodes)
    if settings.regressor_used == settings.classifier_used == "auto":
        weights, choice = side_by_side(weigh, partial(choose, data, measure))
        return Fit(data, weights, measure, choice)
    return with_measure(data, weigh(), measure, settings)


def decompose(
    key: PRNGKeyArray,
    fit: Fit,
    settings: Settings,
    fit_nodes: Callable[..., tree.Fits] = tree.fit_nodes,
) -> Values:
    """Shapley values are exact while that is affordable, and otherwise average sampled orders."""
    players, orders = len(fit.data.model.players), settings.permutations
    is_on_basis = isinstance(settings.regressor_used, str)
    if settings.decomposition == "path":
        game = games.path_game(players)
    elif orders is None and is_on_basis and not hasattr(fit.measure, "combine"):
        return exact_shapley(key, fit, settings)
    elif orders is None and players <= (10 if is_on_basis else 9):
        game = games.shapley_game(players)
    else:
        orders = orders or DEFAULT_PERMUTATIONS
        if orders * players * min(orders * players, 2**players) > _MAX_GAME_ENTRIES:
            raise SettingError(f"{orders:,} permutations of {players} mechanisms are too many.")
        game = games.sampled_game(players, orders)
    return evaluate(key, fit, game, settings, fit_nodes)


def conclude(fit: Fit, values: Values, settings: Settings) -> tuple[Result, Info]:
    return _conclude(fit, values, estimates_of(fit.data, values, Reading.of(settings)))


@jit
def _conclude(fit: Fit, values: Values, found: Result) -> tuple[Result, Info]:
    data, weights, measure, choice = fit
    model, census = data.model, data.census

    def placed(shares: Array, idle: float) -> Array:
        """A cause with no path to the outcome has a share of exactly 0."""
        return (
            jnp.full(model.mechanisms, idle, shares.dtype).at[np.array(model.players)].set(shares)
        )

    shares = (
        placed(field[:-3], float(name == "p_value")) for name, field in found._asdict().items()
    )
    old, new, total = (jax.tree.map(lambda field, at=at: field[at], found) for at in (-3, -2, -1))
    unconverged = jnp.stack([values.unconverged, weights.unconverged])
    sampling = 0 * found.estimate[:-3] if values.sampling_error is None else values.sampling_error
    return Result(*shares), Info(
        is_converged=~unconverged.any() & jnp.isfinite(found.estimate).all(),
        old=old,
        new=new,
        total=total,
        sampling_error=placed(sampling, 0),
        regressors=0 * weights.picks if choice is None else choice.picks,
        classifiers=weights.picks,
        unconverged=unconverged,
        overlap=weights.overlap,
        census=census,
        has_few_clusters=data.is_clustered & (census.units.min() < _FEW_CLUSTERS),
        has_thin_tail=getattr(measure, "has_thin_tail", jnp.zeros(2, bool)),
        has_ties=getattr(measure, "has_ties", jnp.array(False)),
    )
