"""NumPy arrays enter a trace in the precision, and with the values, that they should have now.

JAX 0.10 and 0.12 remember an array's conversion by its identity alone, for as long as any trace
holds it. An array that met float32 first then fails in float64, or is rounded in silence.
"""

from contextlib import suppress
from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np

# An array that is used twice must be one constant of the program, not two.
_converted: WeakValueDictionary[tuple[int, np.dtype], Any] = WeakValueDictionary()


def convert_afresh() -> None:
    """Replace JAX's conversion, if it has the fault and lets us."""
    with suppress(ImportError, AttributeError, TypeError):
        from jax._src import dtypes
        from jax._src.literals import TypedNdArray

        def convert(array: np.ndarray) -> Any:
            fresh = np.asarray(array, dtypes.canonicalize_dtype(array.dtype))
            known = _converted.get(key := (id(array), fresh.dtype))
            if known is None or not _is_same(known, fresh, is_view=fresh is array):
                known = _converted[key] = TypedNdArray(fresh)
            return known

        probe = np.zeros(1)
        with jax.enable_x64(False):
            narrow = dtypes.canonicalize_value(probe)
        with jax.enable_x64(True):
            if dtypes.canonicalize_value(probe) is narrow:
                convert(probe)
                dtypes.register_canonicalize_value_handler(np.ndarray, convert)


def _is_same(known: np.ndarray, fresh: np.ndarray, is_view: bool) -> bool:
    if is_view:
        return known.__array_interface__ == fresh.__array_interface__
    return known.shape == fresh.shape and known.tobytes() == fresh.tobytes()
