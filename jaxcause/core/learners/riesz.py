"""Automatic weights: the ratio of two samples' densities, fitted without a classifier.

The ratio m = dP1/dP0 minimises mean_0(m^2) - 2 mean_1(m). That fit is accurate where sample 0
lies, and is the weight of a row of sample 0. A row of sample 1 needs dP0/dP1, fitted with the
samples swapped. Both learners here use both directions, and report one ratio as log odds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcause.core.checks import check_choice
from jaxcause.core.device import jit
from jaxcause.core.learners.basis import Basis, fit_basis
from jaxcause.core.learners.linear import Lasso, LinearModel, Ridge
from jaxcause.core.learners.network import Network, NetworkModel, train
from jaxcause.core.learners.penalised import fit_quadratic
from jaxcause.core.learners.rows import (
    Column,
    Features,
    Scalar,
    as_shares,
    assign_folds,
    base_log_odds,
    map_fits,
    prepare,
)

LEAST_RIDGE = 1e-8  # without it a cell that one sample lacks has an infinite ratio


class RieszModel(NamedTuple):
    """Direction t is the ratio of the other sample's density to that of sample t.

    `floored_share[t]` is the share of sample t, by weight, whose fitted ratio is negative and
    counts as zero.
    """

    basis: Basis
    coefficients: Float[Array, "direction term"]
    penalty: Float[Array, " direction"]
    base_log_odds: Scalar
    floored_share: Float[Array, " direction"]
    is_converged: Bool[Array, ""]

    def ratios(self, features: Features) -> Float[Array, "row direction"]:
        """Both fits, unfloored. Unpenalised, each balances every term's mean exactly."""
        return self.basis.apply(features) @ self.coefficients.T


@dataclass(frozen=True)
class Riesz:
    """Ratios that are linear in the terms of `Ridge` or `Lasso`, which also does the regressions.

    A `penalty` of None is cross-validated on the ratio's own loss, and 0 is the plain solve.
    """

    degree: int = 2
    penalty: float | None = None
    folds: int = 5
    method: str = "ridge"

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("ridge", "lasso"))
        self._regressor()  # checks the other settings

    def _regressor(self) -> Ridge | Lasso:
        return (Lasso if self.method == "lasso" else Ridge)(self.degree, self.penalty, self.folds)

    def regress(
        self, key: PRNGKeyArray, features: Features, target: Column, weights: Column
    ) -> LinearModel:
        return self._regressor().regress(key, features, target, weights)

    def classify(
        self, key: PRNGKeyArray, features: Features, target: Column, weights: Column
    ) -> RieszModel:
        return _fit_ratios(self._regressor(), key, features, target, weights)

    @jit(static_argnames="self")
    def predict(self, model: LinearModel | RieszModel, features: Features) -> Column:
        if isinstance(model, LinearModel):
            return self._regressor().predict(model, features)
        # (1 + m) / (1 + 1/m) = m. With a fit in place of each, the larger of the two dominates,
        # and a linear ratio's unreliable values near zero never end up in a denominator.
        up, down = jnp.log1p(jnp.maximum(model.ratios(features), 0)).T
        return model.base_log_odds + up - down


class RieszNetworkModel(NamedTuple):
    """The log of the ratio is the inverse hyperbolic sine of the network's output."""

    network: NetworkModel
    base_log_odds: Scalar
    is_converged: Bool[Array, ""]


@dataclass(frozen=True)
class RieszNetwork(Network):
    """One network for the ratio, trained on the sum of both directions' losses.

    The ratio is positive by construction, so nothing is floored.
    """

    @jit(static_argnames="self")
    def classify(  # type: ignore[override]
        self, key: PRNGKeyArray, features: Features, target: Column, weights: Column
    ) -> RieszNetworkModel:
        features, target, shares = prepare(features, target, weights)
        balanced = _sample_shares(target, shares).mean(axis=0)
        network = train(self, _two_way_loss, key, features, target, balanced, 0.0)
        return RieszNetworkModel(network, base_log_odds(target, shares), network.is_converged)

    @jit(static_argnames="self")
    def predict(self, model: NetworkModel | RieszNetworkModel, features: Features) -> Column:
        if isinstance(model, NetworkModel):
            return super().predict(model, features)
        return model.base_log_odds + jnp.arcsinh(super().predict(model.network, features))


def _sample_shares(target: Column, shares: Column) -> Float[Array, "sample row"]:
    return jnp.stack([as_shares(shares * (1 - target)), as_shares(shares * target)])


@jit(static_argnames="settings")
def _fit_ratios(
    settings: Ridge | Lasso, key: PRNGKeyArray, features: Features, target: Column, weights: Column
) -> RieszModel:
    features, target, shares = prepare(features, target, weights)
    basis = fit_basis(features, shares, settings.degree)
    design = basis.apply(features).T
    fold = assign_folds(key, shares, settings.folds, target > 0.5)
    own = _sample_shares(target, shares)
    fits = map_fits(
        lambda pair: fit_quadratic(settings.shrinkage, design, pair[0], pair[1], fold, LEAST_RIDGE),
        (own, own[::-1]),
        settings.folds * design.size,
    )
    return RieszModel(
        basis,
        fits.coefficients,
        fits.penalty,
        base_log_odds(target, shares),
        floored_share=(own * (fits.coefficients @ design < 0)).sum(axis=1),
        is_converged=fits.is_converged.all(),
    )


def _two_way_loss(output: Column, target: Column) -> Column:
    """A row's own weight squared, less twice the ratio in the other direction.

    The loss has no lower bound, so the ratio grows only linearly with the output: an exponential
    would let a few rows run away with the fit.
    """
    own_weight = jnp.exp(jnp.arcsinh((1 - 2 * target) * output))
    return own_weight**2 - 2 / own_weight
