"""The first reading of the data: how many rows, and which arms, clusters and levels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcause.core.effects.diagnostics import FEW_CLUSTERS_IN_ARM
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

    `clusters_by_arm` stops counting once an arm has enough.
    """

    num_rows: int
    num_observations: int
    arms: pd.Index | None
    ranked_arms: Order | None
    clusters: pd.Index | None
    clusters_by_arm: dict[Any, int]
    levels: dict[Factor, pd.Index]


def take_census(
    rows: Rows, formula: Formula, roles: Roles, evaluator: Evaluator, factors: Sequence[Factor]
) -> Census:
    """Levels are gathered for `factors`."""
    num_rows = num_observations = 0
    arms = clusters = pairs = None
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
        if not is_dose:
            arms = merged(arms, chunk.labels(roles.treatment).values)
        if roles.cluster is not None:
            clusters = merged(clusters, chunk.labels(roles.cluster).values)
            pairs = None if is_dose else _some_clusters_by_arm(chunk, roles, pairs)
    for factor, values in levels.items():
        if len(values) > 20 and len(values) > 0.9 * num_observations:
            raise _identifier(factor, values, f"in {counted(num_observations, 'row')}")
    return Census(
        num_rows,
        num_observations,
        None if is_dose else in_order(arms),
        None if is_dose else control_first(arms),
        clusters,
        Counter([] if pairs is None else pairs["arm"]),
        {factor: in_order(values) for factor, values in levels.items()},
    )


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
        " identifier. Leave it out of the formula (for units seen repeatedly, name it in cluster=),"
        " merge its labels, or convert it if it holds numbers as text."
    )


def _some_clusters_by_arm(chunk: Chunk, roles: Roles, seen: pd.DataFrame | None) -> pd.DataFrame:
    """Distinct pairs of arm and cluster: for each arm, just enough to show that it has enough."""
    arms, clusters = chunk.labels(roles.treatment), chunk.labels(roles.cluster)
    codes = pd.unique(clusters.codes.astype(np.int64) * len(arms.values) + arms.codes)
    cluster, arm = np.divmod(codes, len(arms.values))
    is_early = pd.Series(arm).groupby(arm).cumcount().to_numpy() < FEW_CLUSTERS_IN_ARM
    found = {"arm": arms.values[arm[is_early]], "cluster": clusters.values[cluster[is_early]]}
    pairs = pd.concat([seen, pd.DataFrame(found).astype(object)]).drop_duplicates()
    return pairs.groupby("arm").head(FEW_CLUSTERS_IN_ARM)
