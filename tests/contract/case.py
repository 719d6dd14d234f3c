"""What a family hands to the contract test."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Case(NamedTuple):
    """`core` is the family's package in `jaxcause.core`, and the arrays are NumPy's.

    `draw(seed)` gives `estimate`'s arrays by name, with the same shapes for every seed and with
    whole numbers or booleans wherever users have them. `pad` appends rows that count for nothing.
    `facade(arrays, seed)` gives the five columns for the same data, with no option but the seed.
    `rounding` and `float32` bound the differences, in standard errors.
    """

    core: Any
    draw: Callable[[int], dict[str, Any]]
    pad: Callable[[dict[str, Any]], dict[str, Any]]
    facade: Callable[[dict[str, Any], int], Any]
    rounding: float = 1e-6
    float32: float = 0.02
