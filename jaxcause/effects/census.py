"""The first reading of the data: how many rows, and which arms, clusters and levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcause.effects.clusters import Clustering, positions_in
from jaxcause.effects.factors import Evaluator
from jaxcause.effects.formula import Factor, Formula
from jaxcause.effects.observations import Roles, counts_of
from jaxcause.effects.rows import Chunk, Labels, Rows, in_order, merged
from jaxcause.errors import InputError
from jaxcause.options import counted, listing, plain, suggestion
from jaxcause.tables.columns import MAX_LEVELS, is_numeric, numeric_values
from jaxcause.tables.order import Order, control_first

MAX_NUMERIC_ARMS = 20


@dataclass(frozen=True)
class Census:
    """A dose has no `arms`. `ranked_arms` has the control first, and `levels` are the formula's.

    `arm_sizes` has each arm's `observations`, and its `clusters` if there are any.
    """

    num_rows: int
    num_observations: int
    arms: pd.Index | None
    ranked_arms: Order | None
    arm_sizes: pd.DataFrame | None
    clusters: Clustering | None
    levels: dict[Factor, pd.Index]


def take_census(
    rows: Rows, formula: Formula, roles: Roles, evaluator: Evaluator, factors: Sequence[Factor]
) -> Census:
    """Levels are gathered for `factors`."""
    num_rows = num_observations = 0
    arms, sizes = None, np.zeros(0)
    clusters = Clustering(roles.cluster) if roles.cluster else None
    levels: dict[Factor, pd.Index] = {}
    kinds: dict[Factor, bool] = {}
    is_dose = False
    for chunk in rows:
        counts = counts_of(chunk, roles)
        num_rows += len(chunk)
        num_observations += len(chunk) if counts is None else int(counts.sum())
        for factor in factors:
            values = evaluator.whole(factor, chunk).values
            if kinds.setdefault(factor, isinstance(values, Labels)) != isinstance(values, Labels):
                raise InputError(
                    f"{factor.text!r} holds numbers in some chunks and text in others. Correct the"
                    " text, or read the column as labels throughout."
                )
            if isinstance(values, Labels):
                levels[factor] = merged(levels.get(factor), values.values)
                _check_labels(factor, levels[factor], chunk, roles)
        is_dose = is_dose or _is_dose(chunk, arms, formula, roles.treatment)
        own = None
        if not is_dose:
            arms = merged(arms, chunk.labels(roles.treatment).values)
            own = positions_in(arms, chunk, roles.treatment)
            sizes = np.pad(sizes, (0, len(arms) - len(sizes))) + _sizes(own, counts, len(arms))
        if clusters is not None:
            clusters.add(chunk, own)
    for factor, values in levels.items():
        if len(values) > 20 and len(values) > 0.9 * num_observations:
            raise _identifier(factor, values, f"in {counted(num_observations, 'row')}")
    levels = {factor: in_order(values) for factor, values in levels.items()}
    if is_dose or arms is None:
        return Census(num_rows, num_observations, None, None, None, clusters, levels)
    by_arm = {"observations": sizes.astype(np.int64)}
    by_arm |= {} if clusters is None else {"clusters": clusters.by_arm(len(arms))}
    ordered = in_order(arms)
    order = arms.get_indexer(ordered)
    table = pd.DataFrame({k: v[order] for k, v in by_arm.items()}, ordered.rename("arm"))
    return Census(num_rows, num_observations, ordered, control_first(arms), table, clusters, levels)


def _sizes(arms: NDArray, counts: NDArray | None, count: int) -> NDArray:
    if counts is None and count <= 8:  # Quicker than `bincount`, which widens the codes first.
        return np.array([np.count_nonzero(arms == arm) for arm in range(count)])
    return np.bincount(arms, counts, count)


def find_label(value: Any, labels: pd.Index, what: str) -> Any:
    """The label that equals `value` or, as from a command line, is written as it."""
    known = [plain(label) for label in labels]
    if pd.api.types.is_scalar(value) and not pd.isna(value):
        for is_match in (lambda label: label == value, lambda label: _reads_as(value, label)):
            for label in known:
                if is_match(label):
                    return label
    raise InputError(
        f"{what} has no value {plain(value)!r}.{suggestion(value, known)}"
        f" Its values are {listing(known, 12)}."
    )


def _reads_as(text: Any, label: Any) -> bool:
    if isinstance(label, str):
        return str(text) == label
    if isinstance(label, bool):
        return str(text).casefold() in (("true", "yes", "1") if label else ("false", "no", "0"))
    try:
        return bool((pd.Timestamp if isinstance(label, pd.Timestamp) else float)(text) == label)
    except (TypeError, ValueError):
        return str(text) == str(label)


def _is_dose(chunk: Chunk, arms: pd.Index | None, formula: Formula, treatment: Any) -> bool:
    """A number with many values, which the formula does not turn into categories."""
    column = chunk.column(treatment)
    as_labels = (f"C({treatment})", f"C({treatment},", f"C(`{treatment}`")
    if not is_numeric(column) or any(f.text.startswith(as_labels) for f in formula.factors):
        return False
    return (
        column.iloc[:1000].nunique() > MAX_NUMERIC_ARMS
        or len(merged(arms, chunk.labels(treatment).values)) > MAX_NUMERIC_ARMS
    )


def _check_labels(factor: Factor, values: pd.Index, chunk: Chunk, roles: Roles) -> None:
    if factor.is_column and factor.text != roles.treatment and len(values) > 10:
        column = chunk.column(factor.text)
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            is_number = pd.to_numeric(values[:2000].astype(str), errors="coerce").notna()
            if 0.9 <= is_number.mean() < 1:
                try:
                    numeric_values(column)
                except InputError as error:
                    raise InputError(f"{error} If it holds labels, write C() around it.") from None
    if len(values) > MAX_LEVELS:
        raise _identifier(factor, values, f"and the limit is {MAX_LEVELS:,}")


def _identifier(factor: Factor, values: pd.Index, context: str) -> InputError:
    return InputError(
        f"{factor.text!r} has {len(values):,} different labels {context}, so it looks like an"
        " identifier. Leave it out of the formula (for units seen repeatedly, name it in cluster="
        " or absorb=), merge its labels, or convert it if it holds numbers as text."
    )
