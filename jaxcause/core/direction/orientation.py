"""One order and one pair of signs for two columns, however they came.

Every swap or negation is turned into the same problem, so the answers mirror each other exactly,
and not just within Monte Carlo error. On NumPy arrays this compiles nothing.
"""

from typing import Any, NamedTuple


class Orientation(NamedTuple):
    """Fit `(pair * signs)[:, order]`. `correlation` is that of the columns as they came."""

    order: Any
    signs: Any
    correlation: Any


def orient(pair: Any) -> Orientation:
    """The heavier tails come first and are skewed to the right, and the correlation is positive."""
    xp = pair.__array_namespace__()
    standard = (pair - pair.mean(axis=0)[None]) / pair.std(axis=0)[None]
    correlation, squares = (standard[:, 0] * standard[:, 1]).mean(), standard**2
    order = xp.argsort(-(squares**2).mean(axis=0), stable=True)
    skew = (squares * standard)[:, order[0]].mean()
    signs = xp.copysign(1, skew) * xp.where(
        xp.arange(2) == order[1], xp.copysign(1, correlation), 1
    )
    return Orientation(order, signs, correlation)
