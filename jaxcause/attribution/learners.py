"""Running a learner's fits one at a time, for a progress bar and for learners from outside JAX."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcause.attribution.scikit import ScikitLearner
from jaxcause.core.attribution import tree
from jaxcause.errors import InputError


def as_learner(value: Any, role: str, seed: int) -> Any:
    is_scikit = hasattr(value, "get_params") and hasattr(value, "fit")
    return ScikitLearner(value, role, seed) if is_scikit and not isinstance(value, type) else value


def learner_name(learner: Any) -> str:
    if isinstance(learner, str):
        return learner
    return getattr(learner, "_name", type(learner).__name__)


@dataclass(frozen=True)
class Runner:
    """Takes the place of `tree.fit_nodes`."""

    progress: bool | None

    def __call__(self, learner: Any, *arrays: Any, classify: bool = False) -> tree.Fits:
        from tqdm import tqdm

        role = "classifier" if classify else "regressor"
        quiet = None if self.progress is None else not self.progress
        *shared, targets = jax.device_put(arrays)
        *_, rows, nodes = shared
        tasks = tqdm(
            tree.all_tasks(nodes, rows)[:, None],
            role,
            unit="fit",
            leave=False,
            disable=quiet,
            delay=2 * (quiet is None),
        )
        fits = tree.start_fits(nodes, targets)
        with jax.disable_jit(isinstance(learner, ScikitLearner)):
            for task in tasks:
                fits = tree.run_tasks(learner, *shared, fits, task, classify=classify)
                jax.block_until_ready(fits)
        predictions = np.asarray(fits.held_out)
        if (np.isnan(predictions) if classify else ~np.isfinite(predictions)).any():
            raise InputError(
                f"The {role} {learner_name(learner)} predicted NaN or infinity. Try another."
            )
        return fits
