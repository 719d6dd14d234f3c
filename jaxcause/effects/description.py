"""The public fields of a model, from its fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcause.core.effects.diagnostics import MISMATCH, allocation_test, goodness_of
from jaxcause.effects.census import Census, find_label
from jaxcause.effects.fitted import Fitted
from jaxcause.effects.means import arm_value
from jaxcause.errors import AssumptionWarning, InputError, Notes
from jaxcause.options import check_number, counted, listing, plain

PerOutcome = tuple[float, ...] | None


@dataclass(frozen=True, repr=False, eq=False)
class Description:
    """The public fields of an `EffectsModel`. Sizes are those of the outcome with the most rows."""

    formula: str
    treatment: Any
    outcomes: tuple[str, ...]
    per: Any
    arms: tuple[Any, ...]
    control: Any
    family: str
    link: str
    num_rows: int
    num_observations: int
    num_clusters: int | None
    rows_by_outcome: tuple[int, ...]
    arm_sizes: pd.DataFrame | None
    allocation_p_value: float | None
    strength: PerOutcome
    residual_sd: PerOutcome
    r_squared: PerOutcome
    level: float
    notes: tuple[str, ...]
    method: str
    _is_control_guessed: bool


def fullest(fits: Sequence[Fitted]) -> Fitted:
    return max(fits, key=lambda each: each.census.num_rows)


def strengths_of(fits: Sequence[Fitted]) -> PerOutcome:
    found = [each.fit.strength for each in fits if each.fit.strength is not None]
    return tuple(map(float, np.concatenate(found))) if found else None


def describe(
    fits: Sequence[Fitted], family: str, control: Any, allocation: Any, notes: Notes
) -> dict[str, Any]:
    """The fields that the fits settle."""
    fitted = fullest(fits)
    census, roles = fitted.census, fitted.roles
    _check_same_arms(fits)
    (usual, *_), is_plain = census.ranked_arms or ([None], True)
    sizes, p_value = census.arm_sizes, None
    if allocation is not None:
        sizes, p_value = _against_plan(census, roles.treatment, allocation, notes)
    goodness: Any = None, None
    if family == "gaussian" and fitted.fit.noise.squares is not None and roles.per is None:
        with np.errstate(divide="ignore", invalid="ignore"):  # A constant outcome has no R².
            found = [goodness_of(f.fit, k) for f in fits for k in range(len(f.outcomes))]
        goodness = [tuple(map(float, each)) for each in zip(*found, strict=True)]
    return {
        "formula": fitted.formula.text,
        "treatment": roles.treatment,
        "outcomes": tuple(name for each in fits for name in each.outcomes),
        "per": roles.per,
        "arms": () if census.arms is None else tuple(map(plain, census.arms)),
        "control": usual if control is None else arm_value(fitted, control),
        "family": family,
        "link": fitted.link,
        "num_rows": census.num_rows,
        "num_observations": census.num_observations,
        "num_clusters": None if census.clusters is None else len(census.clusters),
        "rows_by_outcome": tuple(each.census.num_rows for each in fits for _ in each.outcomes),
        "arm_sizes": sizes,
        "allocation_p_value": p_value,
        "strength": strengths_of(fits),
        "residual_sd": goodness[0],
        "r_squared": goodness[1],
        "_is_control_guessed": control is None and not is_plain,
    }


def _check_same_arms(fits: Sequence[Fitted]) -> None:
    with_arms = [(each.outcomes[0], each.census.arms) for each in fits if len(fits) > 1]
    known = {arm for _, arms in with_arms if arms is not None for arm in arms}
    for outcome, arms in with_arms:
        if arms is not None and (absent := known.difference(arms)):
            raise InputError(
                f"No row of arm {listing(absent)} has a value of {outcome!r}. Fit it apart."
            )


def _against_plan(
    census: Census, treatment: Any, allocation: Any, notes: Notes
) -> tuple[pd.DataFrame, float]:
    """The sizes with their planned shares. A planned arm that no row received has zeros."""
    if not isinstance(allocation, Mapping):
        raise InputError("allocation must be a dict of shares, such as {'a': 0.5, 'b': 0.5}.")
    if census.arm_sizes is None or census.arms is None:
        raise InputError(f"allocation= needs arms, and {treatment!r} is a dose.")
    shares = {}
    for arm, share in allocation.items():
        try:
            arm = find_label(arm, census.arms, "")
        except InputError:
            arm = plain(arm)
        shares[arm] = check_number(f"The planned share of {arm!r}", share, 0)
    if unplanned := [arm for arm in map(plain, census.arms) if arm not in shares]:
        raise InputError(
            f"allocation= gives no share to {listing(unplanned)}. It names {listing(shares)}."
        )
    sizes = census.arm_sizes.reindex(pd.Index(list(shares), name="arm"), fill_value=0)
    sizes["planned"] = np.array([*shares.values()]) / sum(shares.values())
    columns = [sizes[name].to_numpy() for name in ("planned", "observations")]
    if census.clusters is not None:
        first = next(iter(census.clusters.labels.values()))
        columns += [sizes["clusters"].to_numpy(), len(first)]
    with jax.enable_x64(True):
        p_value = float(allocation_test(*columns))
    if p_value < MISMATCH:
        notes.warn(
            f"The arms' sizes ({sizes_text(sizes)}) do not fit their planned shares (p ="
            f" {p_value:.1g}). Units may have been lost or misassigned, which biases effects.",
            AssumptionWarning,
        )
    return sizes, p_value


def sizes_text(sizes: pd.DataFrame, most: int = 20) -> str:
    def text(arm: Any, row: dict[Any, Any]) -> str:
        clusters = f" in {counted(row['clusters'], 'cluster')}" if "clusters" in row else ""
        planned = f", {100 * row['planned']:.3g}% planned" if "planned" in row else ""
        return f"{arm}: {row['observations']:,}{clusters}{planned}"

    shown = [text(*each) for each in sizes.head(most).to_dict("index").items()]
    return "; ".join(shown + [f"and {len(sizes) - most:,} more"] * (len(sizes) > most))
