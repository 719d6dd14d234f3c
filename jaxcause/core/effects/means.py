"""From a fit and its totals to each metric's baselines. On NumPy arrays these compile nothing."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

from jaxcause.core.effects.design import tolerance
from jaxcause.core.effects.fitting import Fit
from jaxcause.core.effects.relative import lift, ratio_slope
from jaxcause.core.effects.vectors import Contrast, Uncertainty, baselines_from
from jaxcause.core.effects.widening import paired_covariance


class Metric(NamedTuple):
    """An outcome's baselines by arm and group, and those of its denominator if it has one.

    Rows are pooled or accumulated in the parts, and only then divided.
    """

    parts: tuple[Contrast, ...]
    uncertainty: Uncertainty

    def changed(self, change: Callable[[Contrast], Contrast]) -> "Metric":
        return self._replace(parts=tuple(map(change, self.parts)))

    @property
    def means(self) -> Contrast:
        top, *bottom = self.parts
        return lift(top, bottom[0].withheld(_is_nothing(bottom[0].value))) if bottom else top

    @property
    def slopes(self) -> Contrast:
        """If the two arms are the mean and its derivative."""
        top, *bottom = self.parts
        if not bottom:
            return top.pick(1)
        return ratio_slope(top, bottom[0].withheld(_is_nothing(bottom[0].value[:1])))


def outcome_means(
    totals: Float[Array, "arm outcome group total"],
    coefficients: Float[Array, "outcome column"],
    link: str,
) -> list[Contrast]:
    return [baselines_from(totals[:, k], each, link) for k, each in enumerate(coefficients)]


def metrics_of(fit: Fit, means: list[Contrast], widened: Array | None) -> list[Metric]:
    """One for each outcome, or one for a pair. `widened` is from `widen`."""
    arrays, is_paired = means[0].value.__array_namespace__(), fit.noise.cross is not None
    groups = [means] if is_paired else [[each] for each in means]
    found = []
    for k, group in enumerate(groups):
        uncertainty = fit.uncertainty(k)
        if is_paired:
            unseen = arrays.kron(arrays.eye(2, dtype=fit.unseen.dtype), fit.unseen)
            uncertainty = uncertainty._replace(covariance=paired_covariance(fit), unseen=unseen)
        if widened is not None:
            uncertainty = uncertainty._replace(covariance=widened[k])
        parts = (
            _placed(each, at, len(group), widened is not None) for at, each in enumerate(group)
        )
        found.append(Metric(tuple(parts), uncertainty))
    return found


def _is_nothing(denominators: Array) -> Array:
    """Zero to rounding error, or negative, as a linear model's prediction can be."""
    largest = denominators.__array_namespace__().nan_to_num(denominators).max()
    return denominators <= tolerance(denominators, 0.7) * largest


def _placed(means: Contrast, position: int, count: int, is_widened: bool) -> Contrast:
    """With vectors in the coefficients of `count` outcomes, and then in their baselines' own."""
    if count == 1 and not is_widened:
        return means
    arrays, value = means.value.__array_namespace__(), means.value
    blocks = [means.vector]
    if is_widened:
        blocks.append(arrays.eye(value.size, dtype=value.dtype).reshape(*value.shape, -1))
    parts = [block * (at == position) for block in blocks for at in range(count)]
    return means._replace(vector=arrays.concat(parts, axis=-1))
