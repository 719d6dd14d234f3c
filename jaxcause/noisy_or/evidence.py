"""From a user's evidence and priors to a probability for each term."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcause.errors import InputError
from jaxcause.noisy_or.cells import Amounts, Cause, Cells
from jaxcause.options import check_number, listing, plain, suggestion


def read_evidence(
    cells: Cells, families: list[list[int]], outcome: Any, evidence: Any, priors: Any
) -> tuple[Amounts, bool]:
    """Each term's probability before the outcome is known, background first, and the outcome."""
    names = [cause.name for cause in cells.causes]
    evidence = _as_dict(evidence, "evidence", [outcome, *names])
    if not isinstance(priors, Mapping | pd.Series | None):
        priors = {cause.name: priors for cause in cells.causes if cause.levels is None}
    priors = _as_dict(priors, "priors", names)

    chances, is_seen = [1.0], [False]
    for cause in cells.causes:
        if cause.name in evidence:
            chances += _observed(cause, evidence[cause.name])
        elif cause.name in priors:
            chances += _prior(cause, priors[cause.name])
        else:
            columns = cells.present.T[len(chances) - 1 :][: len(cause.terms)]
            chances += [cells.trials[column].sum() / cells.trials.sum() for column in columns]
        is_seen += [cause.name in evidence] * len(cause.terms)
    result = np.array(chances)
    for family in families:
        _condition_family(result, family, [term for term in family if not is_seen[term]], cells)
    return result, bool(_zero_or_one(outcome, evidence.get(outcome, 1)))


def _as_dict(values: Any, argument: str, known: list[Any]) -> dict[Any, Any]:
    if not isinstance(values, Mapping | pd.Series | None):
        raise InputError(f"{argument} must be a dict, with keys among {listing(known)}.")
    values = {} if values is None else dict(values)
    for name in values:
        if name not in known:
            raise InputError(
                f"{argument} names {name!r}, which is not one of {listing(known)}."
                + suggestion(name, known)
            )
    return values


def _zero_or_one(name: Any, value: Any) -> float:
    if not np.isscalar(value) or value not in (0, 1):
        raise InputError(f"The evidence on {name!r} must be 0 or 1, not {plain(value)!r}.")
    return float(value == 1)


def _observed(cause: Cause, value: Any) -> list[float]:
    if cause.levels is None:
        return [_zero_or_one(cause.name, value)]
    if value not in cause.levels:
        raise InputError(
            f"The evidence on {cause.name!r} must be one of {listing(cause.levels)}, not {value!r}."
        )
    return [float(level == value) for level in cause.levels]


def _prior(cause: Cause, value: Any) -> list[float]:
    argument = f"The prior of {cause.name!r}"
    if cause.levels is None:
        return [check_number(argument, value, 0, 1, closed=True)]
    given = _as_dict(value, argument, cause.levels)
    return [check_number(argument, given.get(x, 0), 0, 1, closed=True) for x in cause.levels]


def _condition_family(chances: Amounts, family: list[int], unseen: list[int], cells: Cells) -> None:
    """Exactly one member is present, so the unobserved ones share what the observed leave."""
    if 0 < len(unseen) < len(family) and (prior := chances[unseen].sum()) > 0:
        chances[unseen] *= max(1 - (chances[family].sum() - prior), 0) / prior
    if abs(chances[family].sum() - 1) > 1e-6:
        raise InputError(
            f"Exactly one of {listing(cells.terms[term] for term in family)} is present, so their"
            f" evidence and priors must add up to 1, not {chances[family].sum():g}."
        )
