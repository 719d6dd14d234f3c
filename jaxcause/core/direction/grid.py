"""The candidate models, as constant arrays that the estimators take as an argument."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcause.core.direction import mixtures
from jaxcause.core.direction.mixtures import Mixture
from jaxcause.core.direction.shapes import SHAPE_PRIOR, SHAPES

# The three answers.
FORWARD, BACKWARD, NO_ARROW = 0, 1, 2
# The laws of the individual effects. A common cause is one variable with a shape from the library.
NORMAL, STUDENT, GENERALISED_GAUSSIAN, COMMON_CAUSE = range(4)

PAGE_BETAS = (0.25, 0.5, 0.75, 1.0)
# The flexible prior: the c that has half the weight of c = 0, and the common causes' share of "no
# arrow". They fit any correlation, so a small share matches a point of the grid.
_HALF_WEIGHT_C = 0.4
_COMMON_CAUSE_SHARE = 0.1


class Layout(NamedTuple):
    """What fixes a model's second moments. A common cause sets its own c and rho."""

    answer: Any
    c: Any
    rho: Any
    has_common_cause: Any


class Peak(NamedTuple):
    """The unit-variance density exp(log_height - |x / width|^(2 beta)). Laplace has beta = 0.5."""

    beta: Any
    width: Any
    log_height: Any


class Error(NamedTuple):
    """An error's law. A generalised Gaussian also has its exact form; a library shape has None."""

    mixture: Mixture
    exact: Peak | None


class Effect(NamedTuple):
    """The individual effects' law. `parameter` is the degrees of freedom, or beta."""

    mixture: Mixture
    family: Any
    parameter: Any


class Models(NamedTuple):
    """Each model's rows in the grid's three tables. `errors` has a column per variable."""

    layout: Any
    errors: Any
    effect: Any


class Grid(NamedTuple):
    """The distinct models, their prior probabilities, and the tables that they point into."""

    models: Models
    prior: Any
    layouts: Layout
    errors: Error
    effects: Effect


class Listing(NamedTuple):
    """The grid as it was asked for, where models that differ only in an idle rho are separate.

    `model` is each entry's position in the `Grid`. The names label the rows of the grid's tables.
    """

    model: Any
    rho: Any
    prior: Any
    error_names: Sequence[str]
    effect_names: Sequence[str]


def default_axes(noise: str) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The values of c and of rho. The library's shapes multiply the cost, so it has fewer."""
    if noise == "flexible":
        return (0.0, 0.2, 0.5), (-0.8, -0.4, 0.0, 0.4, 0.8)
    return (0.0, 0.2, 0.4, 0.6, 0.8), (-0.9, -0.7, -0.5, -0.3, 0.0, 0.3, 0.5, 0.7, 0.9)


def build_grid(
    noise: str = "flexible",
    individual: Sequence[str] = ("t",),
    cs: Sequence[float] | None = None,
    rhos: Sequence[float] | None = None,
    *,
    df: float = 8.0,
    betas_noise: Sequence[float] = PAGE_BETAS,
    betas_individual: Sequence[float] = PAGE_BETAS,
    arrows: Sequence[int] = (FORWARD, BACKWARD),
    common_cause: bool = True,
) -> tuple[Grid, Listing]:
    """Every combination of arrow, c1, c2, rho, error law and law of the individual effects.

    `noise="flexible"` adds the answer with no arrow. The answers are equally likely beforehand.
    With `common_cause`, some of that answer's prior goes to x1 = a h + e1, x2 = +-a h + e2, where
    a is unknown and h has a library shape too. Without these models, whichever arrow happens to
    mimic a common cause that is not normal wins.
    """
    is_flexible = noise == "flexible"
    default_cs, default_rhos = default_axes(noise)
    cs, rhos = default_cs if cs is None else cs, default_rhos if rhos is None else rhos
    answers = [*arrows, NO_ARROW] if is_flexible else list(arrows)
    if is_flexible:
        errors, error_names, pairs, pair_prior = _library_errors()
    else:
        betas = (0.5,) if noise == "laplace" else betas_noise
        errors, error_names, pairs, pair_prior = _page_errors(noise, betas, cs)
    effects = _effects(individual, df, betas_individual)

    # Columns: answer, c1, c2, rho, whether there is a common cause, effect, pair of errors.
    entries = _product(answers, cs, cs, rhos, [0], range(len(effects)), range(len(pairs)))
    prior = pair_prior[entries[:, -1].astype(int)]
    if is_flexible:
        prior = prior * _confounding_weights(entries[:, 0], entries[:, 1:3], entries[:, 3])
    prior = prior / prior.sum()
    if is_flexible and common_cause:
        positions = range(len(effects), len(effects) + len(SHAPES))
        effects += [(name, Effect(shape, COMMON_CAUSE, 1.0)) for name, shape in SHAPES.items()]
        common = _product([NO_ARROW], [0], [0], [0], [1], positions, range(len(pairs)))
        prior[entries[:, 0] == NO_ARROW] *= 1 - _COMMON_CAUSE_SHARE
        shape_prior = np.outer(list(SHAPE_PRIOR.values()), pair_prior).ravel()
        common_prior = shape_prior * _COMMON_CAUSE_SHARE / len(answers)
        entries, prior = np.vstack([entries, common]), np.append(prior, common_prior)

    listed_rho = entries[:, 3].copy()
    entries[(entries[:, 1:3] == 0).any(axis=1), 3] = 0.0
    layouts, layout = _distinct(entries[:, :5])
    models, model = _distinct(np.column_stack([layout, entries[:, 5:].astype(int)]))
    effect_names, laws = zip(*effects, strict=True)
    grid = Grid(
        Models(models[:, 0], pairs[models[:, 2]], models[:, 1]),
        np.bincount(model, prior),
        Layout(layouts[:, 0].astype(int), layouts[:, 1:3], layouts[:, 3], layouts[:, 4] == 1),
        errors,
        Effect(
            mixtures.stack([law.mixture for law in laws]),
            np.array([law.family for law in laws]),
            np.array([law.parameter for law in laws], float),
        ),
    )
    return grid, Listing(model, listed_rho, prior, error_names, effect_names)


def _confounding_weights(answer: Any, c: Any, rho: Any) -> Any:
    """Beside an arrow, strong and aligned hidden effects count less: they let it mimic its reverse.

    Without an arrow they must carry all the dependence, so there every value counts alike.
    """
    weights = (1 - rho**2) ** 1.5 / (1 + (c / _HALF_WEIGHT_C) ** 2).prod(axis=1)
    return np.where(answer == NO_ARROW, 1, weights / weights.mean())


def _library_errors() -> tuple[Error, list[str], Any, Any]:
    """The library, and every pair from it: the two errors choose their shapes independently."""
    pairs = _product(range(len(SHAPES)), range(len(SHAPES))).astype(int)
    prior = np.array(list(SHAPE_PRIOR.values()))[pairs].prod(axis=1)
    return Error(mixtures.stack(list(SHAPES.values())), None), list(SHAPES), pairs, prior


def _page_errors(
    noise: str, betas: Sequence[float], cs: Sequence[float]
) -> tuple[Error, list[str], Any, Any]:
    """Generalised Gaussians, with one beta for both errors."""
    # The less the individual effects blur an error's peak, the more nodes it needs.
    blur = max(min([0.2, *(c for c in cs if c > 0)]), 0.01)
    nodes = round(math.sqrt(0.5 / min(*betas, 1)) * (5 + math.log2(0.2 / blur)))
    laws = [mixtures.generalised_gaussian(min(beta, 1), 1, nodes, blur) for beta in betas]
    pairs = np.repeat(np.arange(len(betas))[:, None], 2, axis=1)
    errors = Error(mixtures.stack(laws), Peak(*np.array([_peak(beta) for beta in betas]).T))
    return errors, [noise] * len(betas), pairs, np.full(len(betas), 1 / len(betas))


def _peak(beta: float) -> Peak:
    log_width = (math.lgamma(0.5 / beta) - math.lgamma(1.5 / beta)) / 2
    return Peak(beta, math.exp(log_width), math.log(beta) - log_width - math.lgamma(0.5 / beta))


def _effects(
    individual: Sequence[str], df: float, betas: Sequence[float]
) -> list[tuple[str, Effect]]:
    def generalised_gaussian(beta: float) -> Effect:
        nodes = 1 if beta >= 1 else round(3.5 / math.sqrt(beta))
        mixture = mixtures.generalised_gaussian(min(beta, 1), 2, nodes, 0.1)
        return Effect(mixture, GENERALISED_GAUSSIAN, beta)

    laws = {
        "t": [Effect(mixtures.student(df, max(3, math.ceil(24 / df)), 0.1), STUDENT, df)],
        "gauss": [Effect(mixtures.normal(), NORMAL, 1.0)],
        "gg": [generalised_gaussian(beta) for beta in betas] if "gg" in individual else [],
    }
    return [(name, law) for name in individual for law in laws[name]]


def _product(*axes: Sequence[float]) -> Any:
    columns = np.meshgrid(*(np.asarray(axis, float) for axis in axes), indexing="ij")
    return np.stack(columns, axis=-1).reshape(-1, len(axes))


def _distinct(rows: Any) -> tuple[Any, Any]:
    distinct, position = np.unique(rows, axis=0, return_inverse=True)
    return distinct, position.ravel()
