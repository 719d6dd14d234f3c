"""The options of `fit_effects` and of its model's `effect`, checked once."""

import jax.numpy as jnp

from jaxcause.core.checks import SettingError, check_choice, check_flag, check_integer, plain
from jaxcause.core.effects.covariance import COVARIANCES, check_covariance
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
    `num_segments` is how many the array `segments` numbers.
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
    num_segments: int | None = static(None)

    def __post_init__(self) -> None:
        check_field(self, "level", 0, 1)
        for flag in ("treated", "cumulative", "simultaneous"):
            check_field(self, flag, check=check_flag)
        if self.num_segments is not None:
            check_field(self, "num_segments", 1, check=check_integer)
        self._check_shrinkage()
        self._check_question()
        self.covariance(is_clustered=False)
        self.link_of_answers(self.distribution.link)

    @property
    def distribution(self) -> Family:
        return Family(self.family, self.link)

    @property
    def ratio_interval(self) -> str:
        return self.interval or ("log" if self.relative == "ratio" else "delta")

    def covariance(self, is_clustered: bool) -> str:
        """`cov`, or its default."""
        if self.prior is None:
            return check_covariance(COVARIANCES[0] if self.cov is None else self.cov, is_clustered)
        if is_clustered or self.cov not in (None, "classical"):
            raise SettingError(
                "With prior=, errors are the posterior's, which takes rows as independent and the"
                " model as right. Leave out cov= and cluster=, or use penalty='ridge'."
            )
        return "classical"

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


def _check_relative(name: str, value: object) -> object:
    if not isinstance(value, bool) and value != "ratio":
        raise SettingError(f"{name} must be False, True or 'ratio', not {plain(value)!r}.")
    return value
