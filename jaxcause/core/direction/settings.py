"""The estimator's options, their checks, and the grid of models that they stand for."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import Field, fields
from functools import lru_cache, partial
from typing import Any

import jax

from jaxcause.core.checks import (
    SettingError,
    check_choice,
    check_flag,
    check_integer,
    check_number,
    plain,
)
from jaxcause.core.direction.effort import effort
from jaxcause.core.direction.grid import (
    BACKWARD,
    FORWARD,
    PAGE_BETAS,
    Grid,
    Listing,
    build_grid,
    default_axes,
)
from jaxcause.core.direction.naive import PAGE_DRAWS
from jaxcause.core.direction.shapes import SHAPES
from jaxcause.core.inputs import check_field, settings_class, static

MAX_MODELS = 200_000
MAX_DRAWS = {"adaptive": 100_000, "naive": 10_000_000}
MAX_KEPT_DRAWS = 20_000_000
MAX_NAIVE_DENSITIES = 2 * 10**11

_CHOICES = {
    "shape": ("auto", "linear", "curved"),
    "estimator": ("adaptive", "naive"),
    "select": ("average", "max"),
    "prior_scale": ("log_normal", "tr_normal"),
    "noise": ("flexible", "laplace", "gg"),
}
_ARROWS = {None: (FORWARD, BACKWARD), "x1": (FORWARD,), "x2": (BACKWARD,)}
_cached_grid = lru_cache(maxsize=16)(build_grid)


@settings_class
class Settings:
    """The options of `infer_direction`, which describes them. `cause` is `"x1"` or `"x2"`.

    Under `shape="auto"`, any of the linear model's options that is not its default makes it answer.
    """

    noise: str = static("flexible")
    individual: str | Sequence[str] = static("t")
    cs: Sequence[float] | None = static(None)
    rhos: Sequence[float] | None = static(None)
    df: float = static(8.0)
    betas_noise: Sequence[float] | None = static(None)
    betas_individual: Sequence[float] | None = static(None)
    common_cause: bool | None = static(None)
    cause: str | None = static(None)
    prior_scale: str = static("log_normal")
    max_c: float = 1.0
    standardize: bool = True
    fix_mu_zero: bool = static(True)
    estimator: str = static("adaptive")
    select: str = static("average")
    draws: int | None = static(None)
    refine: int | None = static(None)
    level: float = 0.95
    shape: str = static("auto")

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            check_field(self, name, choices, check=check_choice)
        families = partial(check_choice, choices=("t", "gauss", "gg"))
        check_field(self, "individual", families, check=_check_each)
        optional: dict[str, Callable[..., Any]] = {
            "cs": partial(_check_each, check=partial(check_number, low=0, high=100, closed=True)),
            "rhos": partial(_check_each, check=partial(check_number, low=-1, high=1)),
            "betas_noise": partial(_check_each, check=self._check_beta),
            "betas_individual": partial(_check_each, check=self._check_beta),
            "common_cause": check_flag,
            "cause": partial(check_choice, choices=("x1", "x2")),
            "draws": partial(check_integer, low=8, high=MAX_DRAWS[self.estimator]),
            "refine": partial(check_integer, low=1),
        }
        self._check_combination()
        for name, check in optional.items():
            if getattr(self, name) is not None:
                check_field(self, name, check=check)
        check_field(self, "df", 2, 1e6)
        check_field(self, "max_c", 1e-6, 1e6, closed=True)
        check_field(self, "standardize", check=check_flag)
        check_field(self, "fix_mu_zero", check=check_flag)
        check_field(self, "level", 0, 1)
        self._check_size()
        if self.shape == "curved" and (named := self._linear_options()):
            raise SettingError(
                f"{named[0]} is the linear model's, and does not go with shape='curved'."
            )

    @property
    def shapes_weighed(self) -> str:
        is_linear = self._linear_options() or self.cause is not None
        return "linear" if self.shape == "auto" and is_linear else self.shape

    def _linear_options(self) -> list[str]:
        def is_usual(field: Field[Any]) -> bool:
            value = getattr(self, field.name)
            return isinstance(value, jax.Array) or value in (field.default, (field.default,))

        others = (each for each in fields(self) if each.name not in ("shape", "level", "cause"))
        return [each.name for each in others if not is_usual(each)]

    def grid(self) -> tuple[Grid, Listing]:
        """The candidate models, as `build_grid` gives them."""
        is_usual = (self.cs, self.rhos, self.individual) == (None, None, ("t",))
        return _cached_grid(
            self.noise,
            self.individual,
            self.cs,
            self.rhos,
            df=self.df,
            betas_noise=self.betas_noise or PAGE_BETAS,
            betas_individual=self.betas_individual or PAGE_BETAS,
            arrows=_ARROWS[self.cause],
            common_cause=is_usual if self.common_cause is None else self.common_cause,
        )

    def check_effort(self, rows: int) -> None:
        """Refuse draws that would take hours, or not fit in memory."""
        grid, _ = self.grid()
        if self.estimator == "naive":
            draws = self.draws or PAGE_DRAWS
            if rows * draws * max(len(grid.prior), 200) > MAX_NAIVE_DENSITIES:
                raise SettingError(
                    f"With this many rows and models, {draws:,} naive draws are past the limit."
                    " Use estimator='adaptive', or fewer draws or models."
                )
            return
        draws, refine = effort(grid, rows, self.fix_mu_zero, self.draws, self.refine)
        if draws * refine > MAX_KEPT_DRAWS:
            raise SettingError(
                f"{draws:,} draws for each of {refine:,} models is past the limit of"
                f" {MAX_KEPT_DRAWS:,} in all. Lower draws or refine."
            )

    def _check_combination(self) -> None:
        for name, is_used, user in [
            ("betas_noise", self.noise == "gg", "noise='gg'"),
            ("betas_individual", "gg" in self.individual, "individual='gg'"),
            ("refine", self.estimator == "adaptive", "estimator='adaptive'"),
        ]:
            if getattr(self, name) is not None and not is_used:
                raise SettingError(f"{name} is only used with {user}. Set that, or leave it out.")
        if plain(self.common_cause) is True and self.noise != "flexible":
            raise SettingError("common_cause needs noise='flexible'. Set that, or leave it out.")

    def _check_beta(self, name: str, value: Any) -> float:
        beta = check_number(name, value, 0.1, 10, closed=True)
        if beta > 1 and self.estimator == "adaptive":
            raise SettingError(
                f"{name} has {beta:g}, but the adaptive estimator needs shapes of at most 1. For"
                " light tails use noise='flexible', or else estimator='naive'."
            )
        return beta

    def _check_size(self) -> None:
        cs, rhos = default_axes(self.noise)
        shapes = len(self.betas_noise or PAGE_BETAS)
        errors = {"flexible": 3 * len(SHAPES) ** 2, "laplace": 2, "gg": 2 * shapes}[self.noise]
        laws = len(self.betas_individual or PAGE_BETAS)
        effects = sum(laws if name == "gg" else 1 for name in self.individual)
        count = math.prod([errors, effects, len(self.cs or cs) ** 2, len(self.rhos or rhos)])
        if count > MAX_MODELS:
            raise SettingError(
                f"These settings make {count:,} models, and the limit is {MAX_MODELS:,}."
                " Give fewer cs, rhos or shapes."
            )


def _check_each(name: str, given: Any, check: Callable[[str, Any], Any]) -> tuple[Any, ...]:
    """One value or several, checked, in sorted order and without repeats."""
    is_several = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    values = tuple(sorted({check(name, value) for value in (given if is_several else [given])}))
    if not values:
        raise SettingError(f"{name} is empty. Give at least one value, or leave it out.")
    return values
