"""Unit-variance distributions as small mixtures of normals. These are constants, made in NumPy.

Student's t and the generalised Gaussian with beta <= 1 are normals with a random variance V.
A Gauss rule for the law of V turns each into a finite mixture.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Mixture(NamedTuple):
    """Components along the last axis, with the widest last."""

    weight: Any
    mean: Any
    variance: Any


def normal(nodes: int = 1) -> Mixture:
    return Mixture(np.full(nodes, 1 / nodes), np.zeros(nodes), np.ones(nodes))


@cache
def student(df: float, nodes: int, blur: float) -> Mixture:
    """Student's t, in any dimension: V = (df - 2) / chi-square(df)."""
    spread = 12 * math.sqrt(2 / df)
    log_chi2 = math.log(df) + np.linspace(-spread, spread / 2, 2000)
    log_mass = (df * log_chi2 - np.exp(log_chi2)) / 2
    return _gauss_rule((df - 2) / np.exp(log_chi2), log_mass, nodes, blur)


@cache
def generalised_gaussian(beta: float, dimension: int, nodes: int, blur: float) -> Mixture:
    """The density proportional to exp(-|x|^(2 beta)), for 0 < beta <= 1.

    exp(-s^beta) is the Laplace transform of a positive stable variable S, which Kanter's formula
    writes with a uniform angle and an exponential. V is proportional to 1 / S, reweighted by the
    normal's own constant.
    """
    if beta == 1:
        return normal(nodes)
    angle = np.pi * (np.arange(200)[:, None] + 0.5) / 200
    log_exponential = np.linspace(-12, 5, 200)
    log_variance = (
        (1 - beta) / beta * (log_exponential - np.log(np.sin((1 - beta) * angle)))
        + np.log(np.sin(angle)) / beta
        - np.log(np.sin(beta * angle))
    )
    log_mass = log_exponential - np.exp(log_exponential) + dimension / 2 * log_variance
    variance = np.exp(log_variance)
    variance /= np.average(variance, weights=np.exp(log_mass - log_mass.max()))
    return _gauss_rule(variance.ravel(), log_mass.ravel(), nodes, blur)


def stack(mixtures: Sequence[Mixture]) -> Mixture:
    """One row per mixture. Shorter ones are filled in front with components of no weight."""
    nodes = max(len(mixture.weight) for mixture in mixtures)
    return Mixture(
        *(
            np.stack([np.concatenate([np.full(nodes - len(row), fill), row]) for row in rows])
            for rows, fill in zip(zip(*mixtures, strict=True), (0.0, 0.0, 1.0), strict=True)
        )
    )


def _gauss_rule(variance: NDArray, log_mass: NDArray, nodes: int, blur: float) -> Mixture:
    """The Gauss rule in log(V + blur), by the Lanczos recurrence on a fine discrete law.

    `blur` is the variance that the rest of the model adds. A row's density is smooth in that
    logarithm, so few nodes are enough.
    """
    points = np.log(variance + blur)
    basis = np.exp((log_mass - log_mass.max()) / 2)
    basis /= np.linalg.norm(basis)
    previous, norm = np.zeros_like(basis), 0.0
    jacobi = np.zeros((nodes + 1, nodes + 1))
    for k in range(nodes):
        jacobi[k, k] = np.sum(points * basis**2)
        following = (points - jacobi[k, k]) * basis - norm * previous
        jacobi[k + 1, k] = norm = float(np.linalg.norm(following))
        previous, basis = basis, following / norm
    roots, vectors = np.linalg.eigh(jacobi[:nodes, :nodes])
    return Mixture(vectors[0] ** 2, np.zeros(nodes), np.exp(roots) - blur)
