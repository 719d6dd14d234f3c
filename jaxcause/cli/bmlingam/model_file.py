"""The best model of a pair and its coefficient's posterior, as JSON. No pickle is ever loaded."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxcause.errors import InputError
from jaxcause.writing import write_text

if TYPE_CHECKING:
    import pandas as pd

    from jaxcause.direction import Direction

FORMAT, VERSION = "jaxcause-bmlingam-model", 1
LEVEL = 0.95
_QUANTILES = 1000
_LARGEST_BYTES = 10**7


class StoredCoefficient(NamedTuple):
    """`quantiles` are at the middles of equal steps of probability."""

    cause: str
    effect: str
    estimate: dict[str, float]
    quantiles: list[float]


def write_model(path: Path, found: "Direction", best: "pd.Series[Any]", settings: Any) -> None:
    middles = [(step + 0.5) / _QUANTILES for step in range(_QUANTILES)]
    content = {
        "format": FORMAT,
        "version": VERSION,
        **{name: str(getattr(found, name)) for name in ("x1", "x2", "cause", "effect")},
        "rows": found.rows,
        "settings": settings,
        "model": best.drop("cause").dropna().to_dict(),
        "coefficient": found.coefficient(LEVEL).iloc[0].to_dict(),
        "quantiles": found.coefficient_quantiles(middles).tolist(),
        "notes": found.notes,
    }
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False) + "\n")


def read_model(path: Path) -> StoredCoefficient:
    refusal = InputError(
        f"{str(path)!r} is not a model file from jaxcause bmlingam-causality. Run that command on"
        " the data to make one. BMLiNGAM's own files are pickles, which are never loaded."
    )
    with path.open("rb") as file:
        text = file.read(_LARGEST_BYTES)
    try:
        content = json.loads(text)
        version = content["version"] if content["format"] == FORMAT else None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise refusal from None
    if version is None:
        raise refusal
    if version != VERSION:
        raise InputError(
            f"{str(path)!r} has format version {version!r}, and this jaxcause reads {VERSION}."
            " Upgrade jaxcause, or make the file again."
        )
    try:
        stored = StoredCoefficient(
            str(content["cause"]),
            str(content["effect"]),
            {key: float(content["coefficient"][key]) for key in ("estimate", "ci_low", "ci_high")},
            sorted(float(value) for value in content["quantiles"]),
        )
    except (ValueError, KeyError, TypeError, OverflowError):
        raise refusal from None
    values = [*stored.estimate.values(), *stored.quantiles]
    if len(stored.quantiles) != _QUANTILES or not all(map(math.isfinite, values)):
        raise refusal
    return stored
