"""The names and shapes of what an experiment returns."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxcause.errors import InputError


def flatten(outputs: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested dicts as one, so that `{"ols": {"estimate": x}}` becomes `{"ols_estimate": x}`."""
    flat: dict[str, Any] = {}
    for key, value in outputs.items():
        name = f"{prefix}{key}"
        inner = flatten(value, f"{name}_") if isinstance(value, Mapping) else {name: value}
        if repeated := flat.keys() & inner.keys():
            raise InputError(f"Two outputs are both named {min(repeated)!r}. Rename one.")
        flat |= inner
    return flat


def nest(template: Mapping[Any, Any], leaves: Iterator[np.ndarray]) -> dict[Any, Any]:
    """Arrays in the order of `flatten`, put back in the nesting of `template`."""
    return {
        key: nest(value, leaves) if isinstance(value, Mapping) else next(leaves)
        for key, value in template.items()
    }


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A label for each number of an output: `beta[0]`, `beta[1]`, ..."""
    return [f"{name}[{','.join(map(str, at))}]" if at else name for at in np.ndindex(shape)]
