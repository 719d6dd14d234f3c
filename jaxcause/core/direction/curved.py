"""Both directions under the location-scale model, and under a line with no shape assumed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcause.core.device import jit
from jaxcause.core.direction.curves import Curve, fit_curve
from jaxcause.core.direction.margins import PerRow, Scalar, dependence, margin_of, spread_ties

ByArrow = Float[Array, " 2"]


class Curves(NamedTuple):
    """Each field has an axis for the first column as the cause, and then the second.

    `cause` is standardised, and `curve` is of the standardised effect. `fit` is the mean log
    density of a row that was left out, and `dependence` that between the cause and the noise.
    `ties` is the chance that two rows have the same value of the cause.
    """

    cause: Float[Array, "2 row"]
    noise: Float[Array, "2 row"]
    curve: Curve
    fit: ByArrow
    dependence: ByArrow
    line_fit: ByArrow
    ties: ByArrow


def without_ties(
    key: PRNGKeyArray, pair: Float[Array, "row 2"], weights: PerRow
) -> tuple[Float[Array, "2 row"], Float[Array, " 2"]]:
    return jax.vmap(spread_ties, (0, 1, None))(jax.random.split(key), pair, weights)


@jit
def fit_curves(key: PRNGKeyArray, pair: Float[Array, "row 2"], weights: PerRow) -> Curves:
    """The key spreads tied values over their rounding step."""
    shares = weights / weights.sum()
    spread, ties = without_ties(key, pair, weights)
    centred = jnp.where(weights[None] > 0, spread - (shares @ pair)[:, None], 0)
    columns = centred / jnp.sqrt(shares @ (pair - (shares @ pair)[None]) ** 2)[:, None]

    def for_arrow(given: tuple[PerRow, PerRow, Scalar]) -> Curves:
        cause, effect, ties = given
        curve = fit_curve(cause, effect, weights)
        noise = (effect - curve.left_out_centre) / curve.left_out_width
        off_line = effect - cause * (shares @ (cause * effect)) / (shares @ cause**2)
        ranks, logs = jax.vmap(margin_of, (0, None))(jnp.stack([cause, noise, off_line]), weights)
        fit, line_fit = logs[1:] @ shares + logs[0] @ shares
        fit -= shares @ jnp.log(curve.left_out_width)
        return Curves(
            cause, noise, curve, fit, dependence(ranks[0], ranks[1], weights), line_fit, ties
        )

    return jax.vmap(for_arrow)((columns, columns[::-1], ties))
