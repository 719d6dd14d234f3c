"""What a fit leaves behind for the questions."""

from dataclasses import dataclass
from typing import Any

from jaxcause.core.effects.fitting import Fit
from jaxcause.effects.blocks import Layout
from jaxcause.effects.census import Census
from jaxcause.effects.formula import Formula
from jaxcause.effects.observations import Roles
from jaxcause.effects.rows import Rows


@dataclass(frozen=True)
class Fitted:
    """`fit` holds NumPy arrays, so that questions need no device to combine them."""

    formula: Formula
    roles: Roles
    rows: Rows
    census: Census
    layout: Layout
    fit: Fit
    cell_sums: Any  # Each cell's weighted sums of the features, of which the first is 1.
    link: str
