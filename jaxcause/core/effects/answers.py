"""From contrasts to answers: intervals, tests and ranks, and NaN where no number is due.

With a `key`, intervals and p-values hold for all values at once. Zeros appended to a contrast
change no answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcause.core.blocks import map_blocks
from jaxcause.core.bootstrap import simultaneous_band
from jaxcause.core.checks import check_choice
from jaxcause.core.device import block_size, jit
from jaxcause.core.effects.design import Square, tolerance
from jaxcause.core.effects.joint import WaldTest, lattice, p_positive, rank_arms, wald_test
from jaxcause.core.effects.relative import fieller, lift, log_ratio, second_order_mean
from jaxcause.core.effects.settings import INTERVALS
from jaxcause.core.effects.vectors import (
    Contrast,
    Uncertainty,
    identified,
    joint_covariance,
    std_error,
)
from jaxcause.core.estimates import Estimates, normal_estimates

CLEAR_OF_ZERO = 3.0

Values = Float[Array, "*which"]
Flags = Bool[Array, "*which"]


class Result(NamedTuple):
    """`second_order` is a ratio's mean by the paper's expansion; a difference's is itself."""

    estimate: Values
    std_error: Values
    ci_low: Values
    ci_high: Values
    p_value: Values
    second_order: Values


class Doubts(NamedTuple):
    """For each value. All but the first concern the control's mean under a ratio."""

    is_unidentified: Flags
    is_near_zero: Flags
    is_negative: Flags
    has_no_logarithm: Flags


class Ranks(NamedTuple):
    p_better: Float[Array, "arm group"]
    p_best: Float[Array, "arm group"]
    expected_loss: Float[Array, "arm group"]


@jit
def report(
    contrast: Contrast,
    uncertainty: Uncertainty,
    level: ArrayLike = 0.95,
    key: PRNGKeyArray | None = None,
) -> tuple[Result, Doubts]:
    """The five fields of any contrast."""
    contrast = identified(contrast, uncertainty)
    found, _ = _estimates(contrast, uncertainty.covariance, level, key)
    is_lost = jnp.isnan(contrast.value)
    return Result(*found, found.estimate), Doubts(is_lost, *[jnp.zeros_like(is_lost)] * 3)


@jit(static_argnames=("interval", "as_ratio"))
def report_lift(
    effect: Contrast,
    control: Contrast,
    uncertainty: Uncertainty,
    level: ArrayLike = 0.95,
    key: PRNGKeyArray | None = None,
    *,
    interval: str = "delta",
    as_ratio: bool = False,
) -> tuple[Result, Doubts]:
    """Effects over the control's means, or with `as_ratio` one plus that."""
    check_choice("interval", interval, INTERVALS)
    effect, control = identified(effect, uncertainty), identified(control, uncertainty)
    covariance, mean = uncertainty.covariance, control.value
    is_near = jnp.abs(mean) <= CLEAR_OF_ZERO * std_error(control, covariance)
    is_zero = jnp.abs(mean) <= tolerance(mean, 0.77) * jnp.abs(effect.value)
    has_no_log = ~is_zero & ((mean < 0) | (effect.value <= -mean)) & (interval == "log")
    doubts = Doubts(jnp.isnan(effect.value + mean), is_near, (mean < 0) & ~is_near, has_no_log)

    control = control.withheld(is_zero | has_no_log)
    ratio = lift(effect, control)
    found = normal_estimates(ratio.value, std_error(ratio, covariance))
    if interval == "delta":
        found, _ = _estimates(ratio, covariance, level, key)
    elif interval == "fieller":
        # The lift is zero just where the effect is, so Fieller's test is the effect's.
        test, critical = _estimates(effect.withheld(jnp.isnan(ratio.value)), covariance, level, key)
        found = Estimates(*found[:2], *fieller(effect, control, covariance, critical), test.p_value)
    else:
        logs, _ = _estimates(log_ratio(effect, control), covariance, level, key)
        found = Estimates(*found[:2], jnp.expm1(logs.ci_low), jnp.expm1(logs.ci_high), logs.p_value)
    result = Result(*found, second_order_mean(effect, control, covariance))
    shifts = Result(1, 0, 1, 1, 0, 1)  # type: ignore[arg-type]
    return jax.tree.map(jnp.add, result, shifts) if as_ratio else result, doubts


@jit
def joint_test(contrast: Contrast, uncertainty: Uncertainty) -> WaldTest:
    """The test that all values are zero; NaN if one of them is not identified."""
    contrast = identified(contrast.flat(), uncertainty)
    is_lost = jnp.isnan(contrast.value)
    test = wald_test(*_known(contrast, uncertainty.covariance))
    return WaldTest(*(jnp.where(is_lost.any(), jnp.nan, field) for field in test))


@jit
def rank(
    key: PRNGKeyArray,
    means: Contrast,
    uncertainty: Uncertainty,
    control: int = 0,
    lower_is_better: bool = False,
) -> Ranks:
    """Arms against each other, given their means by arm and group.

    The control's `p_better` is NaN. A group with an unidentified arm has no best one.
    """
    (arms, groups), dtype = means.value.shape, means.value.dtype
    sign = jnp.where(lower_is_better, -1, 1).astype(dtype).reshape(1, 1)
    gains = identified(means.minus(means.pick(control).pick(None)).times(sign), uncertainty)
    better = p_positive(gains.value, std_error(gains, uncertainty.covariance))
    points = lattice(key, arms - 1, dtype)

    def for_group(gains: Contrast) -> Array:
        found = rank_arms(*_known(gains, uncertainty.covariance), points)
        return jnp.where(jnp.isnan(gains.value).any(), jnp.nan, jnp.stack(found))

    by_group = jax.tree.map(lambda field: field.swapaxes(0, 1), gains)
    ranked = map_blocks(for_group, by_group, block_size(groups, 4 * arms * points.size, cpu=1))
    return Ranks(better.at[control].set(jnp.nan), *ranked.transpose(1, 2, 0))


def _estimates(
    contrast: Contrast, covariance: Square, level: ArrayLike, key: PRNGKeyArray | None
) -> tuple[Estimates, Array]:
    """The five fields, and the number of standard errors that the intervals reach."""
    value, error = contrast.value, std_error(contrast, covariance)
    if key is None:
        unit = jnp.ones((), value.dtype)
        critical = normal_estimates(0 * unit, unit, level).ci_high
        return normal_estimates(value, error, critical=critical), critical
    # With the values that vary in front, the others use up none of their draws.
    order = jnp.argsort(~(error > 0).ravel(), stable=True)
    band = simultaneous_band(key, *_known(contrast.flat().pick(order), covariance), level)
    p_value = value.ravel().at[order].set(band.p_value).reshape(value.shape)
    found = normal_estimates(value, error, critical=band.critical)
    return found._replace(p_value=jnp.where(jnp.isnan(value), jnp.nan, p_value)), band.critical


def _known(contrast: Contrast, covariance: Square) -> tuple[Array, Array]:
    """Values and their covariance, with the constant zero for those that are withheld."""
    is_lost = jnp.isnan(contrast.value)
    known = contrast._replace(vector=jnp.where(is_lost[:, None], 0, contrast.vector))
    return jnp.where(is_lost, 0, contrast.value), joint_covariance(known, covariance)
