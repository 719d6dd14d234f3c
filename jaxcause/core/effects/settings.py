"""The options of `fit_effects` and of its model's `effect`, checked once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxcause.core.checks import (
    SettingError,
    check_choice,
    check_flag,
    check_integer,
    check_number,
    plain,
)
from jaxcause.core.effects.covariance import BY_LEVERAGE, Errors, check_covariance
from jaxcause.core.effects.design import Mask
from jaxcause.core.effects.families import Family
from jaxcause.core.effects.shrinkage import Lasso, Prior, Ridge, Shrinkage
from jaxcause.core.inputs import check_field, settings_class, static

_PENALTIES: dict[str, type[Ridge] | type[Lasso]] = {"ridge": Ridge, "lasso": Lasso}
INTERVALS = ("delta", "fieller", "log")


@settings_class
class Settings:
    """The names and defaults are those of `fit_effects`, `effect` and `over_time`.

    `prior` is one standard deviation for every column but the intercept, or a `Prior`.
    `allocation` has each arm's planned share. `num_segments` is how many the array `segments`
    numbers. `num_clusters`, and `num_levels` for each absorbed factor, are upper bounds. They save
    time, and CR2 needs them to be exact in a wide design or with levels that span clusters.
    """

    family: str = static("gaussian")
    link: str | None = static(None)
    cov: str | None = static(None)
    penalty: str | None = static(None)
    strength: float | None = None
    prior: float | Prior | None = None
    level: float = 0.95
    treated: bool = static(False)
    relative: bool | str = static(False)
    interval: str | None = static(None)
    scale: str = static("response")
    cumulative: bool = static(False)
    simultaneous: bool = static(False)
    population: bool = static(False)
    sequential: float | None = None
    allocation: tuple[float, ...] | None = None
    num_segments: int | None = static(None)
    num_clusters: int | None = static(None)
    num_levels: tuple[int, ...] | None = static(None)

    def __post_init__(self) -> None:
        check_field(self, "level", 0, 1)
        for flag in ("treated", "cumulative", "simultaneous", "population"):
            check_field(self, flag, check=check_flag)
        for count in ("num_segments", "num_clusters"):
            if getattr(self, count) is not None:
                check_field(self, count, 1, check=check_integer)
        if self.num_levels is not None:
            check_field(self, "num_levels", 1, check=partial(_check_each, check_integer))
        if self.allocation is not None:
            check_field(self, "allocation", 0, check=partial(_check_each, check_number))
        if self.sequential is not None:
            check_field(self, "sequential", 0)
        self._check_shrinkage()
        self._check_question()
        self.covariance(ways=0)
        self.link_of_answers(self.distribution.link)

    @property
    def distribution(self) -> Family:
        return Family(self.family, self.link)

    @property
    def ratio_interval(self) -> str:
        return self.interval or ("log" if self.relative == "ratio" else "delta")

    def covariance(self, ways: int) -> str:
        """`cov`, or its default for rows that are clustered in so many ways."""
        if self.prior is None:
            return check_covariance(self.cov, ways)
        if ways or self.cov not in (None, "classical"):
            raise SettingError(
                "With prior=, errors are the posterior's, which takes rows as independent and the"
                " model as right. Leave out cov= and cluster=, or use penalty='ridge'."
            )
        return "classical"

    def errors(self, ways: int, is_absorbed: bool, is_ratio: bool) -> Errors:
        """How errors are made, once the clusters are known. It refuses what cannot work."""
        if ways > 2:
            raise SettingError(f"cluster= takes one column or two, not {ways}.")
        cov, is_shrunk = self.covariance(ways), self.penalty is not None or self.prior is not None
        for option, is_given in (("absorb=", is_absorbed), ("per=", is_ratio)):
            if is_given and is_shrunk:
                raise SettingError(f"{option} does not go with penalty= or prior=.")
        if is_absorbed and self.family not in ("gaussian", "poisson"):
            raise SettingError(
                f"absorb= does not go with family={self.family!r}, which many small levels"
                " would bias. Use the gaussian or the poisson family."
            )
        if is_absorbed and cov in ("HC2", "HC3"):
            raise SettingError(
                f"cov={self.cov!r} needs each row's leverage, which absorb= hides. Use 'HC1', or"
                " name the units in cluster=."
            )
        if is_ratio and self.family != "gaussian":
            raise SettingError(
                f"per= does not go with family={self.family!r}. Use exposure= or trials=."
            )
        if is_ratio and cov == "classical":
            raise SettingError(
                "per= does not go with cov='classical': rows of other sizes have other noise."
            )
        return Errors(cov, is_strict=self.cov in (None, *BY_LEVERAGE), is_paired=is_ratio)

    def link_of_answers(self, link: str) -> str:
        """The link through which a fit with `link` is averaged."""
        if self.scale == "response":
            return link
        if self.relative and link != "identity":
            raise SettingError(
                "A relative effect is a ratio of means, so it needs scale='response'."
            )
        return "identity"

    def check_exposure(self) -> None:
        if self.distribution.link != "log":
            raise SettingError("exposure= needs the log link of family='poisson' or 'gamma'.")

    def shrinkage(self, is_free: Mask) -> Shrinkage | None:
        """The penalty or prior, on the columns that are not free."""
        if self.penalty is not None:
            return _PENALTIES[self.penalty](is_free, self.strength)
        if self.prior is None or isinstance(self.prior, Prior):
            return self.prior
        scale = jnp.where(is_free, jnp.inf, self.prior)
        return Prior(jnp.zeros_like(scale), scale)

    def _check_shrinkage(self) -> None:
        if self.prior is not None and not isinstance(self.prior, Prior):
            check_field(self, "prior", 0)
        if self.penalty is None:
            if self.strength is not None:
                raise SettingError("strength= needs penalty='ridge' or 'lasso'.")
            return
        if not isinstance(self.penalty, str):
            raise SettingError("penalty must be 'ridge' or 'lasso'. Give its size as strength=.")
        check_choice("penalty", self.penalty, list(_PENALTIES))
        if self.prior is not None:
            raise SettingError("Give penalty= or prior=, not both.")
        if self.strength is not None:
            check_field(self, "strength", 0)

    def _check_question(self) -> None:
        check_choice("scale", self.scale, ("response", "link"))
        check_field(self, "relative", check=_check_relative)
        if self.interval is not None:
            if not self.relative:
                raise SettingError(
                    "interval= chooses among intervals for a ratio. Add relative=True."
                )
            check_choice("interval", self.interval, INTERVALS)
        if self.treated and self.cumulative:
            raise SettingError("Give treated= or cumulative=, not both.")


def _check_each(check: Callable[..., Any], name: str, values: Any, least: int) -> tuple[Any, ...]:
    if isinstance(values, str) or not hasattr(values, "__iter__"):
        raise SettingError(f"{name} must be a tuple of numbers, not {values!r}.")
    return tuple(
        each if isinstance(each, jax.core.Tracer) else check(name, plain(each), least)
        for each in values
    )


def _check_relative(name: str, value: object) -> object:
    if not isinstance(value, bool) and value != "ratio":
        raise SettingError(f"{name} must be False, True or 'ratio', not {plain(value)!r}.")
    return value


def check_ratio(per: object, **others: object) -> None:
    """A ratio needs both of each observation's numbers, as they are."""
    for name, given in others.items():
        if per is not None and given is not None:
            raise SettingError(f"per= does not go with {name}=. Give a row for each unit.")
