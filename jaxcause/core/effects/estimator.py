"""The whole estimator, as one pure function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcause.core.checks import SettingError
from jaxcause.core.device import jit
from jaxcause.core.effects.answers import Doubts, Result, report, report_lift
from jaxcause.core.effects.covariance import Clusters
from jaxcause.core.effects.design import Mask, PerRow
from jaxcause.core.effects.diagnostics import Diagnosis, diagnose, few_clusters
from jaxcause.core.effects.matrices import arm_totals, fit_matrix
from jaxcause.core.effects.observations import (
    number_clusters,
    observations_of,
    unshrunken_columns,
)
from jaxcause.core.effects.settings import Settings
from jaxcause.core.effects.vectors import Contrast, Uncertainty, baselines_from, compare, cumulative
from jaxcause.core.inputs import as_floats

Matrices = Float[Array, "arm row column"]
Labels = Int[Array, " row"]


class Info(NamedTuple):
    """What the facade warns about or refuses, and what further questions need.

    Without `is_usable` every number is NaN: either `fit` says why, or there is one cluster, or a
    row has an unknown arm, a negative size or an impossible outcome. `means`, by arm and segment,
    and `uncertainty` are for `report`, `against_rest`, `joint_test` and `rank`.
    """

    is_converged: Bool[Array, ""]
    is_usable: Bool[Array, ""]
    fit: Diagnosis
    doubts: Doubts
    strength: Float[Array, ""] | None
    has_few_clusters: Bool[Array, ""] | None
    arm_has_few_clusters: Bool[Array, " arm"] | None
    means: Contrast
    sizes: Float[Array, " segment"]
    uncertainty: Uncertainty


@jit
def estimate(
    key: PRNGKeyArray,
    matrices: Matrices,
    arm: Labels,
    outcome: PerRow,
    settings: Settings = Settings(),  # noqa: B008
    *,
    weights: PerRow | None = None,
    counts: PerRow | None = None,
    trials: PerRow | None = None,
    variance: PerRow | None = None,
    offset: PerRow | None = None,
    exposure: PerRow | None = None,
    cluster: Labels | None = None,
    segments: Labels | None = None,
    subset: Bool[Array, " row"] | None = None,
    at: Matrices | None = None,
    is_free: Mask | None = None,
) -> tuple[Result, Info]:
    """The effect of each arm after the first against the first, and by segment if there are any.

    Args:
        key: Used only for simultaneous intervals.
        matrices: The design, with every row set to each arm.
        arm: The arm that each row received, numbered from 0.
        weights, counts, trials, variance, offset, exposure: As in `fit_effects`. A row with a
            weight, count or number of trials of zero is padding.
        cluster: Any whole numbers.
        segments: Numbered from 0 to `settings.num_segments` - 1. Other rows are in none.
        subset: The rows to average over. All rows are fitted.
        at: The matrices to average over, if covariates are set to values. For a dose, these are
            the design at each dose, `matrices` holds the observed design alone, and `arm` is 0.
        is_free: The columns that are not shrunk. By default those that a penalty finds to depend on
            the arm alone, or a prior to be the intercept.
    """
    if (segments is None) != (settings.num_segments is None):
        raise SettingError("segments and settings.num_segments go together.")
    if settings.cumulative and segments is None:
        raise SettingError("cumulative needs segments, which number the periods.")
    family, cov = settings.distribution, settings.covariance(cluster is not None)
    matrices, at, *columns = as_floats(
        matrices, at, outcome, weights, counts, trials, variance, offset, exposure
    )
    matrix, rows, sizes, is_usable = observations_of(matrices, arm, settings, *columns)
    arm, is_used = arm.astype(jnp.int32), sizes > 0

    clusters, scarce = None, (None, None)
    if cluster is not None:
        numbers, count, by_arm = number_clusters(cluster, arm, len(matrices), is_used)
        rows, scarce = rows._replace(clusters=numbers), few_clusters(count, by_arm)
        clusters = Clusters(count.astype(sizes.dtype), len(numbers))
        is_usable &= count > 1
    if is_free is None:
        is_free = unshrunken_columns(matrices, at, is_used, settings)
    shrinkage = settings.shrinkage(is_free)
    fit, center = fit_matrix(matrix, rows, family, cov, clusters, shrinkage)
    found = diagnose(fit, family, cov, shrinkage)
    is_usable &= found.has_strength & found.has_spare_rows & found.is_finite

    asked = matrices if at is None else at
    sizes = sizes if subset is None else sizes * (subset != 0)
    sizes, groups, wanted = _groups(sizes, segments, arm, len(asked), settings)
    link, coefficients = settings.link_of_answers(family.link), fit.coefficients[0]
    asked, num_groups = jnp.where((sizes > 0)[None, :, None], asked, 0), int(wanted.max()) + 1
    totals = arm_totals(
        asked, center, fit.basis.matrix, coefficients, sizes, rows.offset, groups, num_groups, link
    )
    means = baselines_from(totals, coefficients, link).withheld(~is_usable[None, None])
    arms = np.arange(1, len(asked)).reshape(-1, *[1] * (segments is not None))
    arms, wanted = np.broadcast_arrays(arms, wanted)
    compared = _running(means, totals) if settings.cumulative else means
    effect, control = compare(compared, arms, wanted)
    result, doubts = answer(key, effect, control, fit.uncertainty(), settings)
    return result, Info(
        is_converged=found.is_converged & is_usable,
        is_usable=is_usable,
        fit=found,
        doubts=doubts,
        strength=None if fit.strength is None else fit.strength[0],
        has_few_clusters=scarce[0],
        arm_has_few_clusters=scarce[1],
        means=means,
        sizes=totals[0, :, -1],
        uncertainty=fit.uncertainty(),
    )


def answer(
    key: PRNGKeyArray | None,
    effect: Contrast,
    control: Contrast | None,
    uncertainty: Uncertainty,
    settings: Settings,
) -> tuple[Result, Doubts]:
    """The last step: `report` or `report_lift`, as the settings ask."""
    key = key if settings.simultaneous else None
    if not settings.relative:
        return report(effect, uncertainty, settings.level, key)
    kind = {"interval": settings.ratio_interval, "as_ratio": settings.relative == "ratio"}
    return report_lift(effect, control, uncertainty, settings.level, key, **kind)


def _groups(
    sizes: PerRow, segments: Labels | None, arm: Labels, num_arms: int, settings: Settings
) -> tuple[PerRow, Labels, np.ndarray]:
    """Each row's weight and group, and the group that each answer is about."""
    groups, wanted = jnp.zeros_like(arm), np.array(0)
    if segments is not None and settings.num_segments is not None:
        is_inside = (segments >= 0) & (segments < settings.num_segments)
        sizes, groups = sizes * is_inside, jnp.where(is_inside, segments, 0).astype(arm.dtype)
        wanted = np.arange(settings.num_segments)
    if settings.treated:
        groups = groups * num_arms + arm.clip(0, num_arms - 1)
        wanted = np.add.outer(np.arange(1, num_arms), wanted * num_arms)
    return sizes, groups, wanted


def _running(means: Contrast, totals: Array) -> Contrast:
    """`cumulative`, in which a period without rows adds nothing and has no value."""
    is_empty = totals[..., -1] == 0
    filled = jax.tree.map(lambda field: jnp.where(is_empty.T, 0, field.T).T, means)
    return cumulative(filled).withheld(is_empty)
