"""The levels of the user's columns, as codes for the core and as labels."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcause.attribution.encoding import BLANK, Table, Variable
from jaxcause.core.attribution import Settings
from jaxcause.core.attribution.given import Given
from jaxcause.core.attribution.levels import levels_of
from jaxcause.core.attribution.settings import MAX_BINS
from jaxcause.core.padding import pad_rows
from jaxcause.errors import InputError
from jaxcause.options import check_integer, listing, suggestion

_FEW_VALUES = 12


class Levels(NamedTuple):
    """`codes` has a column for each variable. Some of its `labels` may have no row."""

    codes: NDArray[np.int32]
    labels: list[list[Any]]


def find_variable(table: Table, name: Any) -> Variable:
    """A column by its own name, or by that of a cause that has no other."""
    variables, model = {each.name: each for each in table.variables}, table.model
    columns = [name] if name in model.columns else model.causes.get(name, [name])
    if len(columns) > 1:
        raise InputError(f"{name!r} has several columns. Choose one of {listing(columns)}.")
    if columns[0] in variables:
        return variables[columns[0]]
    if any(columns[0] in own for own in model.causes.values()):
        raise InputError(f"The graph has no path from {name!r} to {model.outcome!r}.")
    raise InputError(
        f"{name!r} is no cause or covariate.{suggestion(name, variables)}"
        f" Choose one of {listing(variables)}."
    )


def find_levels(table: Table, variables: Sequence[Variable], bins: int | None) -> Levels:
    """Without `bins`, a number that has few values keeps them."""
    most = _FEW_VALUES if bins is None else check_integer("bins", bins, 2, MAX_BINS)
    levels = [len(v.labels) if v.levels or len(v.labels) <= most else 0 for v in variables]
    columns: list[Any] = [
        each.codes if count else each.with_blanks
        for each, count in zip(variables, levels, strict=True)
    ]
    arrays = np.stack(columns, axis=1, dtype=float), table.outcome, table.weights, table.copies
    with jax.enable_x64(True):
        given = Given._make(map(pad_rows, (*arrays, table.is_new)))
        codes, edges = map(np.asarray, levels_of(given, tuple(levels), bins or Settings.bins))
    labels = [
        list(each.labels) if count else _bin_labels(own) + [BLANK] * (each.blanks is not None)
        for each, count, own in zip(variables, levels, edges, strict=True)
    ]
    return Levels(codes[: len(table.outcome)], labels)


def _bin_labels(edges: NDArray[np.float64]) -> list[str]:
    """With as many digits as it takes to tell the edges apart."""
    for digits in range(4, 18):
        texts = [np.format_float_positional(e, digits, fractional=False, trim="-") for e in edges]
        if len(set(texts)) == len(set(edges)):
            break
    between = (f"over {low} to {high}" for low, high in pairwise(texts))
    return [f"up to {texts[0]}", *between, f"over {texts[-1]}"]
