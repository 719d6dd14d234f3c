"""Which model may answer, and how far its answer is believed.

docs/direction.md says how each constant was chosen. `python -m bench.direction_pairs` fits the
two weights again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcause.core.direction.curved import Curves
from jaxcause.core.direction.grid import NO_ARROW

WEIGHTS = (1.3, 0.45)  # Of the two signs of a direction, in the log odds.
# Gaps in fit, a row: what a wrong model explains at any size, and the variance of chance.
_MODEL_GAP, _CHANCE = 0.02, 0.3
# The ties of the cause, and the dependence left in the noise, that each halve the log odds.
_HALVING_TIES, _HALVING_DEPENDENCE = 0.15, 0.004
# From these on, a column is too coarse for either model, and the curved model does not fit.
_COARSE, _DEPENDENT = 0.18, 0.008
_MOST_ODDS, _MOST_ODDS_UNFIT = 99.0, 4.0
# In log units: a curve's gain over a line that counts, and how far the mixed LiNGAM may then lag
# behind the curve, or otherwise. Its few shapes may cost it a little more for each row.
_GAIN, _LAG_WITH_GAIN, _LAG, _LAG_PER_ROW = 3.0, 6.0, 14.0, 0.02
# With more rows the data are finer than the grid, and the log odds count as if from so many.
_FINE_ROWS = 500

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]


class Checks(NamedTuple):
    """What speaks against the models.

    `gain` is how much better a curve fits than a line, and `lag` than the mixed LiNGAM, in log
    units. `is_coarse` is for each column. With `is_dependent`, no curve leaves independent noise.
    """

    gain: Scalar
    lag: Scalar
    is_bent: Flag
    is_behind: Flag
    is_coarse: Bool[Array, " 2"]
    is_dependent: Flag

    @property
    def allows_line(self) -> Flag:
        return ~(self.is_bent | self.is_behind | self.is_coarse.any())

    @property
    def allows_curve(self) -> Flag:
        return ~(self.is_dependent | self.is_coarse.any())


def check(curves: Curves, totals: Float[Array, " 3"], rows: Scalar, share: Scalar) -> Checks:
    """Hidden causes bend a linear relation too, but the mixed LiNGAM keeps up with that.

    `totals` are its answers' log evidences, and `share` of the rows count. Where it finds only a
    common cause, that explains a bend.
    """
    best, counted = curves.fit.max(), rows * share
    gain, lag = counted * (best - curves.line_fit.max()), share * (rows * best - totals.max())
    has_arrow = totals.argmax() != NO_ARROW
    return Checks(
        gain,
        lag,
        is_bent=(gain > _GAIN) & (lag > _LAG_WITH_GAIN + _LAG_PER_ROW * counted) & has_arrow,
        is_behind=~(lag <= (_LAG + _LAG_PER_ROW * counted) * jnp.where(has_arrow, 1, 2)),
        is_coarse=curves.ties > _COARSE,
        is_dependent=curves.dependence.min() > _DEPENDENT + 1.5 / counted,
    )


def signs(curves: Curves, rows: Scalar) -> Float[Array, " 2"]:
    """For the first column as the cause: it fits better, and its noise is more independent.

    Both count for less where neither direction fits, and where the favoured cause has ties:
    rounding an effect makes it look like a cause.
    """
    gap = (curves.fit[0] - curves.fit[1]) / jnp.sqrt(_MODEL_GAP**2 + _CHANCE / rows)
    found = jnp.stack([jnp.arcsinh(gap), jnp.log(curves.dependence[1] / curves.dependence[0])])
    left = jnp.maximum(curves.dependence.min() - 1 / rows, 0)
    ties = jnp.where(gap > 0, curves.ties[0], curves.ties[1])
    return found / (1 + left / _HALVING_DEPENDENCE) / (1 + (ties / _HALVING_TIES) ** 2)


def curved_log_odds(curves: Curves, checks: Checks, rows: Scalar) -> Scalar:
    most = jnp.log(jnp.where(checks.allows_curve, _MOST_ODDS, _MOST_ODDS_UNFIT)).astype(rows.dtype)
    return jnp.clip(signs(curves, rows) @ jnp.asarray(WEIGHTS, rows.dtype), -most, most)


def grid_share(rows: Scalar) -> Scalar:
    """What the flexible model's log odds are multiplied by."""
    return jnp.minimum(1, _FINE_ROWS / rows)
