"""What the user knows beyond the margins: covariates, impossible cells and a matrix of weights."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.errors import InputError
from jaxcause.options import listing, suggestion
from jaxcause.tables.columns import is_numeric, label_codes, numeric_values

MAX_TERMS = 1000
MAX_MATRIX_GROUPS = 5000


def covariate_terms(covariates: pd.DataFrame, is_used: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Numbers from 0 to 1, and an indicator for each label after the first. Constants go."""
    terms = [np.zeros((len(covariates), 0))]
    for _, column in covariates.items():
        if is_numeric(column):
            values = numeric_values(column) / 2  # Even the largest floats then have a range.
            if is_used.any() and (reach := np.ptp(values[is_used])):
                terms.append(
                    (np.where(is_used, values - values[is_used].min(), 0) / reach)[:, None]
                )
        else:
            codes = label_codes(column)[0]
            terms.append(codes[:, None] == np.unique(codes[is_used])[1:])
    found = np.hstack(terms)
    if found.shape[1] > MAX_TERMS:
        raise InputError(
            f"The covariates {listing(covariates)} make {found.shape[1]:,} terms, and the limit is"
            f" {MAX_TERMS:,}. Merge their labels."
        )
    return found


def impossible_cells(
    impossible: Any, row_names: list[Any], column_names: list[Any]
) -> NDArray[np.bool_] | None:
    """The pairs of categories as a mask, or None if there are none."""
    if impossible is None:
        return None
    is_list = isinstance(impossible, Iterable) and not isinstance(impossible, str | Mapping)
    pairs = list(impossible) if is_list else [impossible]
    mask = np.zeros((len(row_names), len(column_names)), bool)
    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(
                "impossible must be a list of (row, column) pairs, such as"
                f" [{(row_names[0], column_names[0])!r}], and holds {pair!r}."
            )
        row = position(pair[0], row_names, "impossible", "row")
        mask[row, position(pair[1], column_names, "impossible", "column")] = True
    return mask if pairs else None


def position(name: Any, names: list[Any], argument: str, side: str) -> int:
    """Where a category stands among the table's, after any merging."""
    if not pd.api.types.is_hashable(name) or name not in names:
        raise InputError(
            f"{argument} names {name!r}, which is not a {side} of the table."
            f"{suggestion(name, names)} The {side}s are {listing(names)}."
        )
    return names.index(name)


def weight_matrix(weights: Any, index: pd.Index) -> NDArray[np.float64]:
    """H, in the order of the data's rows. A frame is matched to them by its labels."""
    if np.shape(weights) != (len(index), len(index)):
        raise InputError(
            f"A matrix of weights needs a row and a column for each of the data's {len(index):,}"
            f" rows, and its shape is {np.shape(weights)}."
        )
    if len(index) > MAX_MATRIX_GROUPS:
        raise InputError(f"A matrix of weights is for at most {MAX_MATRIX_GROUPS:,} groups.")
    if isinstance(weights, pd.DataFrame) and not all(axis.equals(index) for axis in weights.axes):
        if not all(index.is_unique and index.isin(axis).all() for axis in weights.axes):
            raise InputError(
                "The rows and columns of weights must have the labels of the data's index. To"
                " match them by position, pass an array."
            )
        weights = weights.loc[index, index]
    try:
        matrix = np.asarray(weights, float)
    except (TypeError, ValueError):
        raise InputError("The matrix of weights must hold numbers.") from None
    if not np.isfinite(matrix).all():
        raise InputError("The matrix of weights has blank or infinite entries.")
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise InputError("The matrix of weights must be symmetric.")
    is_used = matrix.any(axis=1)
    try:
        np.linalg.cholesky(matrix[np.ix_(is_used, is_used)])
    except np.linalg.LinAlgError:
        raise InputError(
            "The matrix of weights must be positive definite, as the inverse of a covariance is."
        ) from None
    return (matrix + matrix.T) / 2
