"""What a result keeps, in order to label its numbers and to answer later questions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcause.attribution.diagnostics import warn_unconverged
from jaxcause.attribution.encoding import Table
from jaxcause.attribution.learners import Runner
from jaxcause.core import attribution as core
from jaxcause.core.attribution.evaluation import Values
from jaxcause.core.attribution.regressions import Fit
from jaxcause.core.device import seed_key
from jaxcause.errors import Notes
from jaxcause.options import input_errors


@dataclass(frozen=True)
class Fitted:
    """Its arrays are NumPy's, which keep their 64 bits when they are pickled."""

    table: Table
    statistic: str
    settings: core.Settings
    seed: int
    runner: Runner
    fit: Fit
    values: Values
    result: core.Result
    info: core.Info

    def ask(self, question: Callable[..., Any], *arguments: Any, notes: Notes) -> core.Result:
        """One of `core.attribution.questions` that fits further regressions."""
        with jax.enable_x64(True), input_errors():
            found, unconverged = question(
                seed_key(self.seed), *arguments, self.settings, self.runner
            )
        warn_unconverged(int(unconverged), "regressor", notes)
        return jax.tree.map(np.asarray, found)
