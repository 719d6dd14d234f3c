"""Fit the error shapes of `noise="flexible"`, and print the table in core/direction/shapes.py.

Each shape is replaced by evenly spaced quantiles of unit variance, and a mixture of three
normals is fitted to them by EM. EM keeps the mean and the variance, so the mixtures have them too.
"""

from typing import Any

import numpy as np
from scipy import stats

POINTS = 4000
STEPS = 3000


def standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def quantiles(distribution: Any, points: int = POINTS) -> np.ndarray:
    return distribution.ppf((np.arange(points) + 0.5) / points)


def targets() -> dict[str, tuple[Any, ...]]:
    """Each shape's quantiles, and the means and variances that EM starts from."""
    hump = quantiles(stats.norm(2, 1), POINTS // 2)
    nested = ([0, 0, 0], [0.1, 0.8, 3])
    side_by_side = ([-1, 0, 1], [0.1, 0.3, 0.1])
    rising = ([-0.8, 0, 1.2], [0.1, 0.4, 2])
    return {
        "laplace": (quantiles(stats.laplace), *nested),
        "heavy_tails": (quantiles(stats.t(2.5)), *nested),
        "uniform": (quantiles(stats.uniform), *side_by_side),
        "two_humps": (np.concatenate([-hump, hump]), *side_by_side),
        "mild_right_skew": (quantiles(stats.gamma(4)), *rising),
        "strong_right_skew": (quantiles(stats.expon), *rising),
        "bounded_right_skew": (quantiles(stats.beta(1, 3)), *rising),
        "heavy_right_skew": (quantiles(stats.invgamma(4)), *rising),
    }


def fit_mixture(values: np.ndarray, means: Any, variances: Any) -> tuple[np.ndarray, ...]:
    """Weights, means and variances, with the widest component last."""
    weights, means, variances = np.full(3, 1 / 3), np.array(means, float), np.array(variances)
    column = values[:, None]
    for _ in range(STEPS):
        shares = weights * np.exp(-0.5 * (column - means) ** 2 / variances) / np.sqrt(variances)
        shares /= shares.sum(axis=1, keepdims=True)
        weights = shares.mean(axis=0)
        means = (shares * column).mean(axis=0) / weights
        variances = (shares * (column - means) ** 2).mean(axis=0) / weights
    order = np.lexsort([means, variances.round(6)])
    return weights[order], means[order], variances[order]


if __name__ == "__main__":
    for name, (values, *start) in targets().items():
        parts = fit_mixture(standardised(values), *start)
        row = tuple(tuple(round(float(value), 4) + 0.0 for value in part) for part in parts)
        print(f'    "{name}": {row},')
