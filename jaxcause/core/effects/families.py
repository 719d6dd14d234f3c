"""Outcome distributions and links."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, logit, ndtr, ndtri
from jaxtyping import Array

from jaxcause.core.checks import SettingError, check_choice

# Each family's links. The first is its default.
LINKS = {
    "gaussian": ("identity",),
    "binomial": ("logit", "probit"),
    "poisson": ("log",),
    "gamma": ("log",),
}

# The last two serve only models that were fitted elsewhere.
INVERSE_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda predictor: predictor,
    "logit": jax.nn.sigmoid,
    "probit": ndtr,
    "log": jnp.exp,
    "cloglog": lambda predictor: -jnp.expm1(-jnp.exp(predictor)),
    "inverse": jnp.reciprocal,
}


class Terms(NamedTuple):
    """One observation's negative log likelihood, and its derivatives in the linear predictor.

    The score is linear in the outcome with the gradient `slope`, which is why a mean and a sum of
    squares stand exactly for many rows. `expected` is the mean of `curvature` under the model.
    """

    loss: Array
    score: Array
    slope: Array
    curvature: Array
    expected: Array


class _Names(NamedTuple):
    name: str
    link: str


class Family(_Names):
    """A distribution of the outcome, with its usual link unless another is given."""

    def __new__(cls, name: str = "gaussian", link: str | None = None) -> "Family":
        if name in ("logit", "probit"):
            raise SettingError(f"{name!r} is a link. Use family='binomial' with link={name!r}.")
        links = LINKS[check_choice("family", name, list(LINKS))]
        link = links[0] if link is None else check_choice(f"The {name} family's link", link, links)
        return super().__new__(cls, name, link)

    @property
    def has_dispersion(self) -> bool:
        return self.name in ("gaussian", "gamma")

    def admits(self, outcome: Any) -> Any:
        """Which outcomes the distribution can give."""
        if self.name == "binomial":
            return (outcome >= 0) & (outcome <= 1)
        if self.name == "poisson":
            return outcome >= 0
        return outcome > (0 if self.name == "gamma" else -math.inf)

    def mean_and_spread(self, outcome: Any, counts: Any, trials: Any, variance: Any) -> Any:
        """The mean of a row's observations, and their sum of squares about it if they differ.

        `counts` includes the trials, and all but `outcome` may be None. NumPy arrays stay NumPy's.
        """
        mean = outcome if trials is None else outcome / trials
        if counts is None:
            return mean, None
        if variance is not None:
            return mean, variance * (counts - 1)
        is_share = trials is not None or self.name == "binomial"
        return mean, counts * mean * (1 - mean) if is_share else None

    def first_guess(self, outcome: Array, counts: Array) -> Array:
        """A finite linear predictor for each row alone. Regressing it starts the iteration."""
        if self.name == "binomial":
            share = (outcome * counts + 0.5) / (counts + 1)
            return logit(share) if self.link == "logit" else ndtri(share)
        if self.name == "poisson":
            return jnp.log(outcome + 0.5 / jnp.maximum(counts, 1))
        if self.name == "gamma":
            return jnp.log(jnp.where(outcome > 0, outcome, 1))
        return outcome

    def terms(self, predictor: Array, outcome: Array) -> Terms:
        one = jnp.ones_like(predictor)
        if self.name == "binomial":
            return (_logit_terms if self.link == "logit" else _probit_terms)(predictor, outcome)
        if self.name == "poisson":
            mean = jnp.exp(predictor)
            return Terms(mean - outcome * predictor, outcome - mean, one, mean, mean)
        if self.name == "gamma":
            ratio = outcome * jnp.exp(-predictor)
            return Terms(ratio + predictor, ratio - 1, jnp.exp(-predictor), ratio, one)
        residual = outcome - predictor
        return Terms(residual**2 / 2, residual, one, one, one)


GAUSSIAN = Family()


def _logit_terms(predictor: Array, share: Array) -> Terms:
    yes, no = jax.nn.sigmoid(predictor), jax.nn.sigmoid(-predictor)
    loss = jnp.log1p(jnp.exp(-jnp.abs(predictor))) + ((predictor > 0) - share) * predictor
    return Terms(loss, share * no - (1 - share) * yes, jnp.ones_like(yes), yes * no, yes * no)


def _probit_terms(predictor: Array, share: Array) -> Terms:
    log_chances = log_ndtr(jnp.stack([predictor, -predictor]))
    up, down = jnp.exp(jax.scipy.stats.norm.logpdf(predictor)[None] - log_chances)
    return Terms(
        loss=-share * log_chances[0] - (1 - share) * log_chances[1],
        score=share * up - (1 - share) * down,
        slope=up + down,
        curvature=share * up * (up + predictor) + (1 - share) * down * (down - predictor),
        expected=up * down,
    )
