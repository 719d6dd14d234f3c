"""Bias, error, coverage and power from running moments, so that raw values need not be kept."""

import math
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcause.core.estimates import Estimates
from jaxcause.errors import InputError
from jaxcause.options import check_level
from jaxcause.simulation.outputs import element_names, flatten, roles
from jaxcause.simulation.scenarios import Scenario

COMPANIONS = ("std_error", "ci_low", "ci_high", "p_value", "truth")


class Moments(NamedTuple):
    """Count, mean and sum of squared deviations, for each element of an output."""

    count: np.ndarray  # type: ignore[assignment]
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, is_kept: np.ndarray) -> "Moments":
        count = is_kept.sum(axis=0)
        mean = np.where(is_kept, values, 0.0).sum(axis=0) / np.maximum(count, 1)
        return cls(count, mean, (np.where(is_kept, values - mean, 0.0) ** 2).sum(axis=0))

    def merge(self, other: "Moments") -> "Moments":
        """Chan's update, which stays accurate for values far from zero."""
        count = self.count + other.count
        gap, share = other.mean - self.mean, other.count / np.maximum(count, 1)
        squares = self.squares + other.squares + gap**2 * self.count * share
        return Moments(count, self.mean + gap * share, squares)

    @property
    def average(self) -> np.ndarray:
        return np.where(self.count > 0, self.mean, np.nan)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.squares / np.where(self.count > 1, self.count - 1, np.nan))

    @property
    def mc_error(self) -> np.ndarray:
        return self.sd / np.sqrt(np.maximum(self.count, 1))


class Estimator(NamedTuple):
    """An output, and the outputs that say more about it, by role."""

    output: str
    shape: tuple[int, ...]
    companions: dict[str, str]
    role: str


def find_estimators(nested: Mapping[str, Any]) -> dict[str, Estimator]:
    """Pair `x` or `x_estimate` with `x_std_error`, `x_ci_low` and the like."""
    found, outputs, role_of = {}, flatten(nested), roles(nested)
    for output, layout in outputs.items():
        stem = output.removesuffix("_estimate")
        stem = output if stem != output and stem in outputs else stem
        prefix = "" if output == "estimate" else f"{stem}_"
        companions = {role: prefix + role for role in COMPANIONS if prefix + role in outputs}
        # The core's own name for it, and a flag for the whole replicate.
        flags = [f"{prefix}converged", f"{prefix}is_converged", "converged", "is_converged"]
        if role_of[output] == "result":
            flags = [f"{prefix}info_is_converged", *flags, "info_is_converged"]
        flag = next((name for name in flags if name in outputs), output)
        if flag != output and layout.dtype.kind != "b":
            companions["converged"] = flag
        shape = tuple(layout.shape)
        fitting = {
            role: name for role, name in companions.items() if _fits(outputs[name].shape, shape)
        }
        if layout.dtype.kind != "c" and role_of[output] != "info":
            found[stem] = Estimator(output, shape, fitting, role_of[output])
    taken = {name for estimator in found.values() for name in estimator.companions.values()}
    return {stem: estimator for stem, estimator in found.items() if estimator.output not in taken}


def _fits(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    sizes = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in sizes)


class Tally:
    """The running moments of every estimator in every scenario."""

    def __init__(
        self, nested: Mapping[str, Any], scenarios: list[Scenario], truth: Any, level: float
    ) -> None:
        self.nested, self.outputs = nested, flatten(nested)
        self.scenarios, self.truth = scenarios, truth
        self.level = check_level(level)
        self.estimators = find_estimators(nested)
        self._truths = [self._resolve(scenario) for scenario in scenarios]
        self._replicates = [0] * len(scenarios)
        self._moments: list[dict[tuple[str, str], Moments]] = [{} for _ in scenarios]

    def add(self, scenario: int, values: Mapping[str, np.ndarray]) -> None:
        """Take in more replicates of one scenario."""
        self._replicates[scenario] += len(next(iter(values.values())))
        moments = self._moments[scenario]
        for name, estimator in self.estimators.items():
            parts = self._parts(scenario, name, values)
            with np.errstate(invalid="ignore", over="ignore"):
                succeeded = _succeeded(parts, estimator)
                given = _given(parts) if estimator.role == "result" else {}
                for measure, terms in _measures(parts, self.level).items():
                    new = Moments.of(terms, succeeded & given.get(measure, True))
                    old = moments.get((name, measure))
                    moments[name, measure] = new if old is None else old.merge(new)

    def successes(self, scenario: int, values: Mapping[str, np.ndarray]) -> Iterator[np.ndarray]:
        """The estimates that did not fail, for each of the scenario's rows in `to_frame`."""
        for name, estimator in self.estimators.items():
            parts = self._parts(scenario, name, values)
            succeeded = _succeeded(parts, estimator)
            for estimates, is_kept in zip(parts["estimate"].T, succeeded.T, strict=True):
                yield estimates[is_kept]

    def _parts(
        self, scenario: int, name: str, values: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        estimator = self.estimators[name]
        outputs = {"estimate": estimator.output, **estimator.companions}
        parts = {role: values[output] for role, output in outputs.items()}
        if (truth := self._truths[scenario].get(name)) is not None:
            count = len(parts["estimate"])
            is_output = isinstance(truth, str)
            parts["truth"] = (
                values[str(truth)]
                if is_output
                else np.broadcast_to(truth, (count, *np.shape(truth)))
            )
        return {role: _per_element(part, estimator.shape) for role, part in parts.items()}

    def to_frame(self) -> pd.DataFrame:
        """A row for each number that an estimator returns, in each scenario."""
        blocks = [
            {
                "position": np.full(math.prod(estimator.shape), position),
                "estimator": np.array(element_names(name, estimator.shape), dtype=object),
                **self._columns(position, name),
            }
            for position in range(len(self.scenarios))
            for name, estimator in self.estimators.items()
        ]
        names = [name for name in _COLUMNS if any(name in block for block in blocks)]
        frame = pd.DataFrame(
            {
                name: np.concatenate(
                    [block.get(name, np.full(len(block["position"]), np.nan)) for block in blocks]
                )
                for name in names
            }
        )
        return frame.set_index(["position", "estimator"])

    def _columns(self, position: int, name: str) -> dict[str, np.ndarray]:
        moments = self._moments[position]
        estimate = moments[name, "mean"]
        columns = {
            "replicates": np.full(estimate.count.shape, self._replicates[position]),
            "failures": self._replicates[position] - estimate.count,
            "sd": estimate.sd,
        }
        for measure in ("mean", "bias", "rmse", "mae", "coverage", "power"):
            if (found := moments.get((name, measure))) is None:
                continue
            value, error = found.average, found.mc_error
            if measure == "rmse":
                # The delta method, from the mean squared error.
                value = np.sqrt(value)
                error = error / np.where(value > 0, 2 * value, 1.0)
            columns |= {measure: value, f"{measure}_mc_error": error}
            if measure in _WITHHELD and self.estimators[name].role == "result":
                columns[_WITHHELD[measure]] = estimate.count - found.count
        return columns

    def _resolve(self, scenario: Scenario) -> dict[str, np.ndarray | str]:
        """Each estimator's truth in a scenario: numbers, or the name of the output with them."""
        truth = self.truth
        if callable(truth):
            truth = truth(*scenario.argument({}))
        if isinstance(truth, Mapping):
            given = {self._estimator_named(name): value for name, value in flatten(truth).items()}
        else:
            given = {
                name: truth
                for name, estimator in self.estimators.items()
                if self.outputs[estimator.output].dtype.kind != "b"
                and estimator.role != "further"
                and not (isinstance(truth, str) and truth == estimator.output)
            }
        return {
            name: self._check_truth(name, value, scenario)
            for name, value in given.items()
            if value is not None
        }

    def _estimator_named(self, name: str) -> str:
        for stem, estimator in self.estimators.items():
            if name in (stem, estimator.output):
                return stem
        raise InputError(f"truth names {name!r}, but the estimators are {list(self.estimators)}.")

    def _check_truth(self, name: str, truth: Any, scenario: Scenario) -> np.ndarray | str:
        if isinstance(truth, str) and truth in self.outputs:
            shape = tuple(self.outputs[truth].shape)
        else:
            given = scenario.fields.get(truth, truth) if isinstance(truth, str) else truth
            try:
                truth = np.asarray(given, dtype=float)
            except (TypeError, ValueError):
                truth = np.asarray(np.nan)
            if not np.isfinite(truth).all():
                raise InputError(
                    f"The truth of {name!r} is {given!r}. Give finite numbers, or name an output "
                    f"or a scenario field: {[*self.outputs, *scenario.fields]}."
                )
            shape = truth.shape
        if not _fits(shape, self.estimators[name].shape):
            raise InputError(
                f"The truth has shape {shape}, but {name!r} has shape "
                f"{self.estimators[name].shape}. Give a dict with a truth for each estimator."
            )
        return truth


# The columns that count a result's estimates which came without what a measure needs.
_WITHHELD = {"coverage": "no_interval", "power": "no_p_value"}
_COLUMNS = ["position", "estimator", "replicates", "failures", "mean", "mean_mc_error", "sd"] + [
    measure + suffix
    for measure in ("bias", "rmse", "mae", "coverage", "power")
    for suffix in ("", "_mc_error")
]
_COLUMNS += _WITHHELD.values()


def _per_element(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Replicates by elements in float64, with a companion spread over its estimator's shape."""
    padded = values.reshape(len(values), *[1] * (len(shape) + 1 - values.ndim), *values.shape[1:])
    spread = np.broadcast_to(padded, (len(values), *shape))
    return spread.reshape(len(values), math.prod(shape)).astype(float)


def _succeeded(parts: dict[str, np.ndarray], estimator: Estimator) -> np.ndarray:
    succeeded = np.isfinite(parts["estimate"])
    for role, values in parts.items():
        if role == "converged":
            succeeded &= values > 0
        elif estimator.role == "result" and role != "truth":
            continue  # A result may give an estimate and withhold the rest.
        elif role in ("ci_low", "ci_high"):
            succeeded &= ~np.isnan(values)  # One-sided intervals have an infinite end.
        else:
            succeeded &= np.isfinite(values)
    return succeeded


def _given(parts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Where a result has what each measure needs."""
    missing = np.full(parts["estimate"].shape, np.nan)
    low, high, p_value = (np.isnan(parts.get(role, missing)) for role in Estimates._fields[2:])
    return {"coverage": ~(low | high), "power": ~p_value}


def _measures(parts: dict[str, np.ndarray], level: float) -> dict[str, np.ndarray]:
    """For each measure, the terms whose mean over replicates it is."""
    estimate = parts["estimate"]
    measures = {"mean": estimate}
    low, high = parts.get("ci_low"), parts.get("ci_high")
    if (low is None or high is None) and "std_error" in parts:
        margin = NormalDist().inv_cdf((1 + level) / 2) * parts["std_error"]
        low, high = estimate - margin, estimate + margin
    if "truth" in parts:
        error = estimate - parts["truth"]
        measures |= {"bias": error, "rmse": error**2, "mae": np.abs(error)}
        if low is not None and high is not None:
            measures["coverage"] = (low <= parts["truth"]) & (parts["truth"] <= high)
    if "p_value" in parts:
        measures["power"] = parts["p_value"] < 1 - level
    elif low is not None and high is not None:
        measures["power"] = (low > 0) | (high < 0)
    return measures
