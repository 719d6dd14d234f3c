"""What `regressor=` and `classifier=` mean, and running a learner over all its fits."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcause.attribution.prepared import Prepared
from jaxcause.attribution.scikit import ScikitLearner
from jaxcause.core import learners
from jaxcause.core.attribution import tree
from jaxcause.core.attribution.basis import Basis, polynomial_basis, polynomial_size, richest_basis
from jaxcause.core.device import seed_key
from jaxcause.core.learners.protocol import Learner
from jaxcause.errors import ConvergenceWarning, InputError, Notes
from jaxcause.options import check_choice, counted

MAX_TERMS = 2500
MAX_STORED = 2**28

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
_REGRESSORS = {
    "ridge": learners.Ridge,
    "lasso": learners.Lasso,
    "mlp": learners.Network,
    "boosting": learners.Boosting,
}
_CLASSIFIERS = {**_REGRESSORS, "riesz": learners.Riesz, "riesz-mlp": learners.RieszNetwork}


@dataclass(frozen=True)
class Choice:
    """A learner by name. Without `learner` it is a basis, fitted through Gram matrices."""

    name: str
    learner: Learner | None = None


def choose_learner(role: str, value: Any, seed: int) -> Choice:
    """`role` is "regressor" or "classifier"."""
    named: dict[str, Any] = _REGRESSORS if role == "regressor" else _CLASSIFIERS
    if isinstance(value, str):
        check_choice(role, value, ["auto", "linear", "quadratic", *named])
        return Choice(value, named[value]() if value in named else None)
    if isinstance(value, type):
        raise InputError(f"{role} must be an instance: write {value.__name__}() with brackets.")
    if hasattr(value, "get_params") and hasattr(value, "fit"):
        return Choice(type(value).__name__, ScikitLearner(value, role, seed))
    if role == "regressor" and isinstance(value, learners.Riesz | learners.RieszNetwork):
        raise InputError("The automatic (Riesz) weights are a classifier, not a regressor.")
    fit = "regress" if role == "regressor" else "classify"
    is_hashable = type(value).__hash__ is not None
    if not (hasattr(value, fit) and hasattr(value, "predict") and is_hashable):
        raise InputError(
            f"{role} must be a name, a scikit-learn estimator, or a hashable object with {fit} and"
            f" predict methods (a frozen dataclass will do), not {value!r}."
        )
    if isinstance(value, learners.Linear) and value.penalty == 0:
        return Choice("linear" if value.degree == 1 else "quadratic")
    return Choice(type(value).__name__, value)


def basis_for(name: str, data: Prepared) -> Basis:
    """The named basis. For "auto", the richest that the rows support and that stays quick."""
    blocks, rows = len(data.model.blocks), len(data.outcome)
    size = polynomial_size(data.described, DEGREES.get(name, 1))
    if size > MAX_TERMS or 2 * len(data.trains) * blocks * size**2 > MAX_STORED:
        raise InputError(
            f"A {name} learner on these causes has {size:,} terms, too many to fit. Use 'linear',"
            " 'lasso' or 'boosting', fewer folds, or merge labels."
        )
    if name != "auto":
        return polynomial_basis(data.described, DEGREES[name])
    affordable = min((1e8 / blocks) ** (1 / 3), (4e9 / (rows * blocks)) ** 0.5)
    return richest_basis(data.described, int(max(30, min(affordable, 300, rows / 4))))


@dataclass(frozen=True)
class Runner:
    """Fits a learner at every node and fold, one fit at a time so that progress can be shown."""

    data: Prepared
    seed: int
    progress: bool | None

    def held_out(
        self, choice: Choice, nodes: tree.Nodes, targets: Any, notes: Notes, *, classify: bool
    ) -> NDArray[np.float64]:
        from tqdm import tqdm

        role = "classifier" if classify else "regressor"
        if len(nodes.parent) * targets.size > MAX_STORED:
            raise InputError(
                f"The {role} needs {len(nodes.parent):,} fits of {len(targets):,} rows in memory,"
                " which is too many. Use fewer permutations=, decomposition='path', or 'auto'."
            )
        columns, rows, _ = jax.device_put(self.data.tiled)
        blocks = np.array([column.block for column in self.data.described])
        fits, key = tree.start_fits(nodes, targets), seed_key(self.seed)
        quiet = None if self.progress is None else not self.progress
        tasks = tree.all_tasks(nodes, rows)[:, None]
        with jax.disable_jit() if isinstance(choice.learner, ScikitLearner) else nullcontext():
            for task in tqdm(
                tasks, role, unit="fit", leave=False, disable=quiet, delay=2 * (quiet is None)
            ):
                fits = tree.run_tasks(
                    choice.learner, key, columns, blocks, rows, nodes, fits, task, classify=classify
                )
                jax.block_until_ready(fits)
        warn_unconverged(int(fits.unconverged), role, notes)
        predictions = np.asarray(fits.held_out)
        if (np.isnan(predictions) if classify else ~np.isfinite(predictions)).any():
            raise InputError(f"The {role} {choice.name} predicted NaN or infinity. Try another.")
        return predictions


def warn_unconverged(count: int, role: str, notes: Notes) -> None:
    if count:
        notes.warn(
            f"{counted(count, 'fit')} of the {role} stopped before converging. Try another {role},"
            " or give it more iterations.",
            ConvergenceWarning,
        )
