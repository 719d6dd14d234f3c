"""The names and shapes of what an experiment returns."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcause.core.estimates import Estimates
from jaxcause.errors import InputError


class ResultFields(OrderedDict[str, Any]):
    """A family's result: one estimator, then fields that are no estimates of its truth."""


class InfoFields(OrderedDict[str, Any]):
    """A family's diagnostics, which are kept but not summarised."""


for _kind in (ResultFields, InfoFields):
    jax.tree_util.register_pytree_node(
        _kind,
        lambda fields: (tuple(fields.values()), tuple(fields)),
        lambda names, values, kind=_kind: kind(zip(names, values, strict=True)),  # type: ignore[misc]
    )


def as_arrays(outputs: Any) -> dict[str, Any]:
    """The experiment's result as nested dicts of arrays, in the order in which it was written."""
    if _is_pair(outputs):
        return ResultFields(as_arrays(outputs[0]), info=_info_fields(outputs[1]))
    if type(outputs).__name__ == "Info" and hasattr(outputs, "is_converged"):
        return _info_fields(outputs)
    # JAX sorts the keys of a plain dict.
    arrays: dict[str, Any] = ResultFields() if _is_result(outputs) else OrderedDict()
    if hasattr(outputs, "_asdict"):
        outputs = outputs._asdict()
    if not isinstance(outputs, Mapping) or not outputs:
        raise InputError(
            f"The experiment returned {type(outputs).__name__} with no named values. "
            "Return a dict of arrays, such as {'estimate': x.mean()}."
        )
    for name, value in outputs.items():
        if isinstance(value, Mapping) or hasattr(value, "_asdict") or _is_pair(value):
            arrays[name] = as_arrays(value)
        elif value is not None:
            arrays[name] = _as_array(name, value)
    return arrays


def _is_result(value: Any) -> bool:
    return getattr(value, "_fields", ())[:5] == Estimates._fields


def _is_pair(value: Any) -> bool:
    """Whether it is the `(result, info)` that a family's `estimate` returns."""
    is_two = type(value) is tuple and len(value) == 2
    return is_two and _is_result(value[0]) and not _is_result(value[1])


def _info_fields(info: Any) -> InfoFields:
    leaves, _ = jax.tree.flatten_with_path(info)
    named = ((jax.tree_util.keystr(at, simple=True, separator="_"), leaf) for at, leaf in leaves)
    return InfoFields((name, _as_array(name, leaf)) for name, leaf in named)


def _as_array(name: str, value: Any) -> jax.Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        raise InputError(f"The experiment's output {name!r} is not an array of numbers.")
    # NumPy cannot store bfloat16 and its kin.
    is_narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
    return array.astype(jnp.float32) if is_narrow else array


def roles(outputs: Mapping[Any, Any], prefix: str = "", role: str = "plain") -> dict[str, str]:
    """By the names of `flatten`: "result", "further" (a result's other fields), "info", "plain"."""
    found: dict[str, str] = {}
    for key, value in outputs.items():
        if isinstance(outputs, InfoFields):
            role = "info"
        elif isinstance(outputs, ResultFields):
            role = "result" if key in Estimates._fields else "further"
        name = f"{prefix}{key}"
        found |= roles(value, f"{name}_", role) if isinstance(value, Mapping) else {name: role}
    return found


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
