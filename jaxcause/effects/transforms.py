"""The functions that a formula may call by name."""

from functools import partial
from typing import Any

import numpy as np
from formulaic import transforms

from jaxcause.options import check_integer

MAX_SPLINE_COLUMNS = 200
ELEMENTWISE = (
    *("log", "log1p", "log2", "log10", "exp", "sqrt"),
    *("abs", "sin", "cos", "minimum", "maximum"),
)


def _bounded(transform: Any) -> Any:
    """A spline or polynomial that refuses an absurd size before allocating it."""

    def checked(data: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        for size in (*args[:1], options.get("df"), options.get("degree")):
            if size is not None:
                check_integer("its df or degree", size, 0, MAX_SPLINE_COLUMNS)
        return transform(data, *args, _state=_state, **options)

    return transforms.stateful_transform(checked)


TRANSFORMS: dict[str, Any] = {
    **transforms.TRANSFORMS,
    **{name: getattr(np, name) for name in ELEMENTWISE},
    **{name: _bounded(transforms.TRANSFORMS[name]) for name in ("bs", "cc", "cr", "cs", "poly")},
    "exp10": partial(np.power, 10.0),  # Formulaic's computes x ** 10.
}
