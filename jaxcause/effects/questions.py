"""Each question as a combination of baseline vectors."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcause.core import effects as core
from jaxcause.core.effects import Contrast
from jaxcause.effects.answers import Answerer, flat, labelled
from jaxcause.effects.fitted import Fitted
from jaxcause.effects.means import Means, Scope, arm_means
from jaxcause.errors import IdentificationWarning, InputError, Notes
from jaxcause.options import check_choice, listing, plain

Answer = Callable[[Answerer, Contrast], pd.DataFrame]


@dataclass(frozen=True)
class Question:
    """`arms` holds the control, at the position `control`, unless arms are asked about alone."""

    fitted: Fitted
    outcomes: tuple[str, ...]
    arms: list[Any]
    control: int | None
    scope: Scope
    notes: Notes
    level: float
    simultaneous: bool = False
    seed: int = 0

    def baselines(self) -> pd.DataFrame:
        means = self._means()
        index = self._index(means, np.arange(len(self.arms)))
        return self._for_outcomes(means, lambda answer, each: answer.estimates(flat(each), index))

    def effects(self, relative: Any, interval: Any, cumulative: bool = False) -> pd.DataFrame:
        interval = _interval(relative, interval, self.scope, self.fitted.link)
        means = self._means()
        index = self._index(means, self._others)
        is_wanted: Any = slice(None)
        if means.own_arms is not None:
            arms = [self.arms[arm] for arm in self._others]
            is_wanted = np.concatenate([means.own_arms == arm for arm in arms])
            index = index[is_wanted]
            if index.empty:
                raise InputError(f"No chosen row received {listing(arms)}, so none is treated.")
        if cumulative:
            _require_time_order(self.fitted, means)

        def table(answer: Answerer, baselines: Contrast) -> pd.DataFrame:
            baselines = core.cumulative(baselines) if cumulative else baselines
            control = baselines.pick([self.control] * len(self._others))
            effect = flat(baselines.pick(self._others).minus(control)).pick(is_wanted)
            if not relative:
                return answer.estimates(effect, index)
            control = flat(control).pick(is_wanted)
            return answer.relative(effect, control, index, interval, relative == "ratio")

        frame = self._for_outcomes(means, table)
        if relative:
            frame.columns.name = "ratio" if relative == "ratio" else "lift"
        return frame

    def heterogeneity(self, tests_only: bool) -> pd.DataFrame:
        means = self._means()
        if any(name in (self.scope.at or ()) for name in means.labels):
            raise InputError("For heterogeneity, at= takes one value for each column.")
        if len(means.weights) < 2:
            raise InputError("Heterogeneity needs by= to make two or more segments.")
        index = self._index(means, self._others)

        def table(answer: Answerer, baselines: Contrast) -> pd.DataFrame:
            gaps = core.against_rest(self._deltas(baselines).pick(self._others), means.weights)
            tests = {
                self.arms[arm]: answer.joint_test(gaps.pick(k))
                for k, arm in enumerate(self._others)
            }
            if all(df == 0 for _, df, _ in tests.values()):
                self.notes.warn(
                    f"The formula gives the effect no way to differ by {self.scope.by!r}, so this"
                    " tests nothing. Add its interaction with the treatment.",
                    IdentificationWarning,
                )
            if not tests_only:
                frame = answer.estimates(flat(gaps), index)
                p_values = [p_value for _, _, p_value in tests.values()]
                return frame.assign(joint_p_value=np.repeat(p_values, len(means.weights)))
            rows = list(tests.items())
            if len(rows) > 1:
                rows.append(("all arms", answer.joint_test(flat(gaps))))
            names = pd.Index([name for name, _ in rows], name=index.names[0])
            frame = pd.DataFrame([test for _, test in rows], names, ["statistic", "df", "p_value"])
            answer.report_lost(frame["df"].to_numpy(), names)
            return frame

        return self._for_outcomes(means, table)

    def ranking(self, lower_is_better: bool) -> pd.DataFrame:
        means = self._means()
        index = self._index(means, np.arange(len(self.arms)))
        sign = np.full((1, 1), -1.0 if lower_is_better else 1.0)

        def table(answer: Answerer, baselines: Contrast) -> pd.DataFrame:
            assert self.control is not None
            return answer.ranking(self._deltas(baselines).times(sign), index, self.control)

        return self._for_outcomes(means, table)

    def vectors(self) -> pd.Series | pd.DataFrame:
        """Of the one arm, less the control's if there is one."""
        means, names = self._means(in_formula_terms=True), self.fitted.layout.encoding.names
        is_linear = self.fitted.link == "identity" or self.scope.scale == "link"
        index = labelled(means.labels) if means.labels else None

        def table(_: Answerer, baselines: Contrast) -> pd.DataFrame:
            chosen = baselines if self.control is None else self._deltas(baselines)
            return pd.DataFrame(chosen.vector[self._others[0]], index, pd.Index(names, name="term"))

        asked = replace(self, outcomes=self.outcomes[:1]) if is_linear else self
        frame = asked._for_outcomes(means, table)
        if index is not None:
            return frame
        return frame.iloc[0].rename(None) if len(frame) == 1 else frame.droplevel(-1)

    @property
    def _others(self) -> Any:
        return np.array([arm for arm in range(len(self.arms)) if arm != self.control])

    def _deltas(self, baselines: Contrast) -> Contrast:
        return baselines.minus(baselines.pick([self.control]))

    def _means(self, in_formula_terms: bool = False) -> Means:
        with jax.enable_x64(True):
            return arm_means(
                self.fitted, self.arms, self.scope, self.notes, in_formula_terms=in_formula_terms
            )

    def _index(self, means: Means, arms: Any) -> pd.Index:
        count = len(means.weights)
        name = self.fitted.roles.treatment if "arm" in means.labels else "arm"
        columns = {name: pd.Index(self.arms, tupleize_cols=False)[arms].repeat(count)}
        groups = np.tile(np.arange(count), len(arms))
        return labelled(columns | {key: labels[groups] for key, labels in means.labels.items()})

    def _for_outcomes(self, means: Means, table: Answer) -> pd.DataFrame:
        fit, frames = self.fitted.fit, {}
        with jax.enable_x64(True):
            for k, name in enumerate(self.outcomes):
                answer = Answerer(fit, k, self.level, self.simultaneous, self.seed, self.notes)
                frames[name] = table(answer, means.baselines[k])
        frame = by_outcome(frames)
        if self.notes:
            frame.attrs["notes"] = tuple(self.notes)
        return frame


def by_outcome(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """With several outcomes, the index gains a first level."""
    return pd.concat(frames, names=["outcome"]) if len(frames) > 1 else next(iter(frames.values()))


def _interval(relative: Any, interval: Any, scope: Scope, link: str) -> str:
    if not isinstance(relative, bool | np.bool_) and relative != "ratio":
        raise InputError(f"relative must be False, True or 'ratio', not {plain(relative)!r}.")
    if relative and scope.scale == "link" and link != "identity":
        raise InputError("A relative effect is a ratio of means, so it needs scale='response'.")
    if interval is None:
        return "log" if relative == "ratio" else "delta"
    if not relative:
        raise InputError("interval= chooses among intervals for a ratio. Add relative=True.")
    return check_choice("interval", interval, ("delta", "fieller", "log"))


def _require_time_order(fitted: Fitted, means: Means) -> None:
    """Text sorts by its letters, which is time's order only when its digits line up, year first."""
    (name, periods), *others = means.labels.items()
    if others:
        raise InputError("For cumulative effects, at= takes one value for each column.")
    dtype = fitted.rows.source.header[name].dtype
    is_arranged = isinstance(dtype, pd.CategoricalDtype) and (
        dtype.ordered or not dtype.categories.is_monotonic_increasing
    )
    if is_arranged or pd.api.types.infer_dtype(periods) != "string":
        return
    shapes = {re.sub(r"\d", "0", period) for period in periods}
    numbers = re.findall("0+", next(iter(shapes)))
    if len(shapes) > 1 or (len(numbers) > 1 and len(numbers[0]) != 4):
        raise InputError(
            f"The order in time of {name!r} ({listing(periods, 4)}) is unknown, so its effects"
            " cannot be accumulated. Make it numbers, dates or an ordered categorical."
        )
