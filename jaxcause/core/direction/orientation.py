"""One order and one pair of signs for two columns, and one order of rows, however they came.

Every swap, negation or shuffle is turned into the same problem, so the answers mirror each other
exactly, and not just within Monte Carlo error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.direction.grid import NO_ARROW, Grid
from jaxcause.core.direction.shapes import MIRROR_IMAGES


class Orientation(NamedTuple):
    """The problem that is solved has the columns `(pair * signs)[:, order]`."""

    order: Int[Array, " 2"]
    signs: Float[Array, " 2"]

    def rows(
        self, pair: Float[Array, "row 2"], weights: Float[Array, " row"]
    ) -> tuple[Float[Array, "row 2"], Float[Array, " row"], Int[Array, " row"]]:
        """The turned columns, their weights and their places, sorted, with the padding last."""
        columns = (pair * self.signs)[:, self.order].T
        places = jnp.arange(len(weights), dtype=jnp.int32)
        first = jnp.where(weights == 0, jnp.inf, columns[0])
        places = lax.sort((first, columns[1], places), num_keys=2)[2]
        return columns.T[places], weights[places], places

    def grid(self, grid: Grid) -> Grid:
        """The same models in the same places, as they read for the turned columns."""
        layouts = grid.layouts._replace(
            answer=self.answers()[grid.layouts.answer],
            c=grid.layouts.c[:, self.order],
            rho=grid.layouts.rho * self.signs.prod(),
        )
        errors = grid.models.errors
        if grid.errors.exact is None:
            errors = jnp.where(self.signs < 0, jnp.asarray(MIRROR_IMAGES)[errors], errors)
        # Only a common cause can be skewed, and its shape is the one that it has in x1.
        mixture = grid.effects.mixture._replace(mean=grid.effects.mixture.mean * self.signs[0])
        return grid._replace(
            models=grid.models._replace(errors=errors[:, self.order]),
            layouts=layouts,
            effects=grid.effects._replace(mixture=mixture),
        )

    def answers(self) -> Int[Array, " 3"]:
        """What each answer is called after turning, or before."""
        return jnp.append(self.order, NO_ARROW)


def orient(pair: Float[Array, "row 2"], weights: Float[Array, " row"]) -> Orientation:
    """The heavier tails come first and are skewed to the right, and the correlation is positive.

    Ranks and designed data tie in these, so further moments decide, and rounding never does.
    """
    shares = weights / weights.sum()
    centred = pair - shares @ pair
    standard = jnp.where(weights[:, None] > 0, centred / jnp.sqrt(shares @ centred**2), 0)
    powers = jnp.stack([standard**k for k in range(5)])
    moments = (powers[..., 0] * shares) @ powers[..., 1].T
    gaps = jnp.abs(moments) - jnp.abs(moments.T)
    is_swapped = _is_negative(gaps[4, 0], gaps[3, 0], gaps[2, 1], gaps[3, 1], gaps[4, 2])
    moments = jnp.where(is_swapped, moments.T, moments)
    is_opposed = _is_negative(moments[1, 1], moments[3, 1], moments[1, 3], moments[3, 3])
    relative = jnp.where(is_opposed, -1, 1)
    skews = moments[3, 0], moments[1, 2], relative * moments[0, 3], relative * moments[2, 1]
    signs = jnp.where(_is_negative(*skews), -1, 1) * jnp.array([1, relative], pair.dtype)
    order = jnp.where(is_swapped, jnp.array([1, 0]), jnp.array([0, 1]))
    return Orientation(order, signs[order])


def _is_negative(*candidates: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the first of them that rounding cannot explain is negative."""
    values = jnp.stack(candidates)
    is_clear = jnp.abs(values) > jnp.finfo(values.dtype).eps ** 0.6
    return (is_clear & (values < 0))[jnp.argmax(is_clear)]
