"""Checking the arguments that choose the models and the estimator."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

from jaxcause.core.direction import grid as grids
from jaxcause.core.direction.shapes import SHAPES
from jaxcause.errors import InputError
from jaxcause.options import check_choice, check_flag, check_integer, check_number, plain, several

MAX_MODELS = 200_000
MAX_DRAWS = {"adaptive": 100_000, "naive": 10_000_000}
MAX_KEPT_DRAWS = 20_000_000
MAX_NAIVE_DENSITIES = 2 * 10**11


class Candidates(NamedTuple):
    """The arguments of `build_grid`, checked and hashable."""

    noise: str
    individual: tuple[str, ...]
    cs: tuple[float, ...]
    rhos: tuple[float, ...]
    df: float
    betas_noise: tuple[float, ...]
    betas_individual: tuple[float, ...]
    common_cause: bool


def check_candidates(
    estimator: str,
    noise: Any,
    individual: Any,
    cs: Any,
    rhos: Any,
    df: Any,
    betas_noise: Any,
    betas_individual: Any,
    common_cause: Any,
) -> Candidates:
    is_flexible = check_choice("noise", noise, ("flexible", "laplace", "gg")) == "flexible"
    families = _values(
        "individual", individual, (), partial(check_choice, choices=("t", "gauss", "gg"))
    )
    if betas_noise is not None and noise != "gg":
        raise InputError("betas_noise is only used with noise='gg'. Set that, or leave it out.")
    if betas_individual is not None and "gg" not in families:
        raise InputError(
            "betas_individual is only used with individual='gg'. Set that, or leave it out."
        )
    if common_cause is None:
        common_cause = is_flexible and cs is None and rhos is None and families == ("t",)
    elif check_flag("common_cause", common_cause) and not is_flexible:
        raise InputError("common_cause needs noise='flexible'. Set that, or leave it out.")

    default_cs, default_rhos = grids.default_axes(noise)
    check_beta = partial(_check_beta, estimator)
    candidates = Candidates(
        noise,
        families,
        _values("cs", cs, default_cs, partial(check_number, low=0, high=100, closed=True)),
        _values("rhos", rhos, default_rhos, partial(check_number, low=-1, high=1)),
        check_number("df", df, 2, 1e6),
        _values("betas_noise", betas_noise, grids.PAGE_BETAS, check_beta),
        _values("betas_individual", betas_individual, grids.PAGE_BETAS, check_beta),
        bool(common_cause),
    )
    _check_size(candidates)
    return candidates


def check_effort(estimator: str, draws: Any, refine: Any) -> tuple[int | None, int | None]:
    if refine is not None and estimator == "naive":
        raise InputError("refine is only used with estimator='adaptive'. Leave it out.")
    return (
        None if draws is None else check_integer("draws", draws, 8, MAX_DRAWS[estimator]),
        None if refine is None else check_integer("refine", refine, 1),
    )


@lru_cache(maxsize=16)
def cached_grid(
    candidates: Candidates, arrows: tuple[int, ...]
) -> tuple[grids.Grid, grids.Listing]:
    return grids.build_grid(**candidates._asdict(), arrows=arrows)


def _values(
    name: str, given: Any, default: tuple[Any, ...], check: Callable[[str, Any], Any]
) -> tuple[Any, ...]:
    """One value or several, checked, in sorted order and without repeats."""
    given = default if given is None else plain(given)
    values = tuple(sorted({check(name, value) for value in several(given)}))
    if not values:
        raise InputError(f"{name} is empty. Give at least one value, or leave it out.")
    return values


def _check_beta(estimator: str, name: str, value: Any) -> float:
    beta = check_number(name, value, 0.1, 10, closed=True)
    if beta > 1 and estimator == "adaptive":
        raise InputError(
            f"{name} has {beta:g}, but the adaptive estimator needs shapes of at most 1. For light"
            " tails use noise='flexible', or else estimator='naive'."
        )
    return beta


def _check_size(candidates: Candidates) -> None:
    noise, individual, cs, rhos, _, betas_noise, betas_individual, _ = candidates
    errors = {"flexible": 3 * len(SHAPES) ** 2, "laplace": 2, "gg": 2 * len(betas_noise)}[noise]
    effects = sum(len(betas_individual) if name == "gg" else 1 for name in individual)
    count = math.prod([errors, effects, len(cs) ** 2, len(rhos)])
    if count > MAX_MODELS:
        raise InputError(
            f"These settings make {count:,} models, and the limit is {MAX_MODELS:,}."
            " Give fewer cs, rhos or shapes."
        )
