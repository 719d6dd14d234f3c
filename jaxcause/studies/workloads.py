"""A typical call of each family's `estimate`, on made-up data, for measuring a device."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

Random = np.random.Generator


class Workload(NamedTuple):
    """`draw(random, rows)` gives the arrays that follow the key, and `options` are `Settings`."""

    family: str
    description: str
    rows: int
    draw: Callable[[Random, int], tuple[Any, ...]]
    options: dict[str, Any]

    def estimate(self, key: Any, *arrays: Any) -> Any:
        core = import_module(f"jaxcause.core.{self.family}")
        return core.estimate(key, *arrays, core.Settings(**self.options))


def _two_samples(random: Random, rows: int) -> tuple[Any, ...]:
    """A chain in which each column is half the one before plus noise, and all shift a little."""
    from jaxcause.core.attribution import Sample

    passed_on = np.triu(0.5 ** -np.subtract.outer(np.arange(6), np.arange(6)))
    chains = (random.normal(shift, 1, (rows // 2, 6)) @ passed_on for shift in (0, 0.1))
    return tuple(Sample._make((chain[:, :-1], chain[:, -1], None)) for chain in chains)


def _experiment(random: Random, rows: int) -> tuple[Any, ...]:
    """Two arms, each with slopes of its own."""
    arm, x = random.integers(0, 2, rows), random.normal(size=(rows, 5))
    terms = np.column_stack([np.ones(rows), x])
    matrices = np.stack([np.hstack([terms, is_treated * terms]) for is_treated in (0, 1)])
    return matrices, arm, x.sum(axis=1) + arm * (0.2 + 0.1 * x[:, 0]) + random.normal(size=rows)


def _pair(random: Random, rows: int) -> tuple[Any, ...]:
    hidden, first, second = random.exponential(size=(3, rows))
    cause = hidden + 3 * first
    return cause, cause - hidden + 3 * second


def _margins(random: Random, groups: int) -> tuple[Any, ...]:
    members = random.multinomial(1000, random.dirichlet(np.full(5, 2.0), groups))
    choices = random.multinomial(members, 0.1 + 0.5 * np.eye(5))
    return members.astype(float), choices.sum(axis=1).astype(float)


def _events(random: Random, rows: int) -> tuple[Any, ...]:
    present = random.random((rows, 20)) < 0.2
    survival = 0.95 * np.prod(1 - np.linspace(0.05, 0.25, 20) * present, axis=1)
    return present, (random.random(rows) > survival).astype(float)


WORKLOADS = (
    Workload("attribution", "200,000 rows, 5 causes", 200_000, _two_samples, {}),
    Workload("effects", "200,000 rows, 5 covariates", 200_000, _experiment, {}),
    Workload("direction", "100 rows", 100, _pair, {}),
    Workload("ecological", "100 groups, 5 x 5", 100, _margins, {}),
    Workload("noisy_or", "10,000 rows, 20 causes", 10_000, _events, {}),
)
