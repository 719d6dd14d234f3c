"""Each question: the baselines that it needs, the core's answer, and that answer's labels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcause.core import effects as core
from jaxcause.core.device import seed_key
from jaxcause.core.effects import Contrast, Uncertainty
from jaxcause.core.effects.diagnostics import coefficients_of
from jaxcause.core.padding import bucket_size, pad_rows
from jaxcause.effects.diagnostics import report_doubts, report_lost
from jaxcause.effects.fitted import Fitted
from jaxcause.effects.means import Means, Scope, arm_means
from jaxcause.errors import IdentificationWarning, InputError, Notes
from jaxcause.options import input_errors, listing
from jaxcause.results import labelled

MAX_JOINT = 2000
MAX_RANKED_ARMS = 100


@dataclass(frozen=True)
class Question:
    """`arms` holds the control, at the position `control`, unless arms are asked about alone."""

    fitted: Fitted
    outcomes: tuple[str, ...]
    arms: list[Any]
    control: int | None
    scope: Scope
    settings: core.Settings
    seed: int
    notes: Notes = field(default_factory=Notes)

    def baselines(self) -> pd.DataFrame:
        means = self._means()
        index = self._index(means, *self._pairs(means))
        return self._each(means, lambda each, given: self._table(each.flat(), given, index))

    def effects(self) -> pd.DataFrame:
        means = self._means()
        arms, groups = self._pairs(means)
        if means.own_arms is not None:
            is_own = means.own_arms[groups] == pd.Index(self.arms, tupleize_cols=False)[arms]
            if not is_own.any():
                asked = listing(self.arms[arm] for arm in np.unique(arms))
                raise InputError(f"No chosen row received {asked}, so none is treated.")
            arms, groups = arms[is_own], groups[is_own]
        if self.settings.cumulative and len(means.labels) > 1:
            raise InputError("For cumulative effects, at= takes one value for each column.")
        index = self._index(means, arms, groups)

        def table(baselines: Contrast, given: Uncertainty) -> pd.DataFrame:
            baselines = core.cumulative(baselines) if self.settings.cumulative else baselines
            effect, control = core.compare(baselines, arms, groups, self.control or 0)
            return self._table(effect, given, index, control)

        return self._each(means, table)

    def heterogeneity(self, tests_only: bool) -> pd.DataFrame:
        means = self._means()
        if any(name in (self.scope.at or ()) for name in means.labels):
            raise InputError("For heterogeneity, at= takes one value for each column.")
        if len(means.weights) < 2:
            raise InputError("Heterogeneity needs by= to make two or more segments.")
        arms, groups = (each.reshape(-1, len(means.weights)) for each in self._pairs(means))
        index = self._index(means, arms.ravel(), groups.ravel())

        def table(baselines: Contrast, given: Uncertainty) -> pd.DataFrame:
            effects, _ = core.compare(baselines, arms, groups, self.control or 0)
            gaps = core.against_rest(effects, means.weights)
            parts = [(self.arms[arm], gaps.pick(k)) for k, arm in enumerate(arms[:, 0])]
            parts += [("all arms", gaps.flat())] * (tests_only and len(parts) > 1)
            found = [core.joint_test(_padded(part, is_joint=True), given) for _, part in parts]
            names = pd.Index([name for name, _ in parts], name=index.names[0])
            tests = pd.DataFrame(np.array(found), names, ["statistic", "df", "p_value"])
            if (tests["df"] == 0).all():
                self.notes.warn(
                    f"The formula gives the effect no way to differ by {self.scope.by!r}, so this"
                    " tests nothing. Add its interaction with the treatment.",
                    IdentificationWarning,
                )
            if tests_only:
                report_lost(names[tests["df"].isna()], self.notes)
                return tests
            joint = tests["p_value"].to_numpy().repeat(len(means.weights))
            return self._table(gaps.flat(), given, index).assign(joint_p_value=joint)

        return self._each(means, table)

    def ranking(self, lower_is_better: bool) -> pd.DataFrame:
        if len(self.arms) > MAX_RANKED_ARMS:
            raise InputError(
                f"At most {MAX_RANKED_ARMS} arms can be ranked. Choose some with arm=."
            )
        means = self._means()
        count = len(means.weights)
        arms, groups = np.divmod(np.arange(len(self.arms) * count), count)
        index, filled = self._index(means, arms, groups), np.arange(bucket_size(count, 1)) % count

        def table(baselines: Contrast, given: Uncertainty) -> pd.DataFrame:
            padded = baselines.pick((slice(None), filled))
            ranks = core.rank(seed_key(self.seed), padded, given, self.control, lower_is_better)
            frame = pd.DataFrame(np.array(ranks)[:, arms, groups].T, index, list(ranks._fields))
            report_lost(index[frame["p_better"].isna() & (arms != self.control)], self.notes)
            return frame

        return self._each(means, table)

    def vectors(self) -> pd.Series | pd.DataFrame:
        """Of the first arm, less the control's if there is one."""
        means = self._means(in_formula_terms=True)
        index = _index_of(means.labels) if means.labels else None
        is_linear = self.settings.link_of_answers(self.fitted.link) == "identity"
        frames = {}
        for name, each in zip(self.outcomes[: 1 if is_linear else None], means.baselines):  # noqa: B905
            chosen = each.pick(0) if self.control is None else each.pick(0).minus(each.pick(1))
            frames[name] = pd.DataFrame(chosen.vector, index, self._terms)
        frame = self._joined(frames)
        if index is not None:
            return frame
        return frame.iloc[0].rename(None) if len(frame) == 1 else frame.droplevel(-1)

    def coefficients(self, as_covariance: bool = False) -> pd.DataFrame:
        frames, terms = {}, self._terms
        for k, name in enumerate(self.outcomes):
            with jax.enable_x64(True):
                contrast, given = coefficients_of(self.fitted.fit, k)
                if as_covariance:
                    matrix = core.joint_covariance(contrast, given.covariance)
                    frames[name] = pd.DataFrame(matrix, terms, terms)
                else:
                    frames[name] = labelled(self._answer(contrast, given)[0], terms)
        return self._joined(frames)

    @property
    def _terms(self) -> pd.Index:
        return pd.Index(self.fitted.layout.encoding.names, name="term")

    def _means(self, in_formula_terms: bool = False) -> Means:
        with input_errors(), jax.enable_x64(True):
            return arm_means(
                self.fitted, self.arms, self.scope, self.settings, self.notes, in_formula_terms
            )

    def _pairs(self, means: Means) -> tuple[Any, Any]:
        """The arm and group of each row of a table, which leaves out the control."""
        arms, groups = np.indices((len(self.arms), len(means.weights))).reshape(2, -1)
        return arms[arms != self.control], groups[arms != self.control]

    def _index(self, means: Means, arms: Any, groups: Any) -> pd.Index:
        name = self.fitted.roles.treatment if "arm" in means.labels else "arm"
        columns = {name: pd.Index(self.arms, tupleize_cols=False)[arms]}
        return _index_of(columns | {key: labels[groups] for key, labels in means.labels.items()})

    def _answer(self, effect: Contrast, given: Uncertainty, control: Contrast | None = None) -> Any:
        pad = partial(_padded, is_joint=self.settings.simultaneous)
        key = seed_key(self.seed) if self.settings.simultaneous else None
        base = pad(control) if control and self.settings.relative else None
        found = core.answer(key, pad(effect), base, given, self.settings)
        return jax.tree.map(lambda values: np.asarray(values)[: len(effect.value)], found)

    def _table(
        self, effect: Contrast, given: Uncertainty, index: pd.Index, control: Contrast | None = None
    ) -> pd.DataFrame:
        result, doubts = self._answer(effect, given, control)
        report_doubts(doubts, index, self.settings, self.notes)
        frame = labelled(result, index)
        if self.settings.relative:
            frame["second_order"] = result.second_order
            frame.columns.name = "ratio" if self.settings.relative == "ratio" else "lift"
        return frame

    def _each(
        self, means: Means, table: Callable[[Contrast, Uncertainty], pd.DataFrame]
    ) -> pd.DataFrame:
        with jax.enable_x64(True):
            tables = (
                table(each, self.fitted.fit.uncertainty(k))
                for k, each in enumerate(means.baselines)
            )
            return self._joined(dict(zip(self.outcomes, tables, strict=True)))

    def _joined(self, frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
        """With several outcomes, the index gains a first level."""
        first, *others = frames.values()
        frame = pd.concat(frames, names=["outcome"]) if others else first
        if self.notes:
            frame.attrs["notes"] = tuple(self.notes)
        return frame


def _padded(contrast: Contrast, is_joint: bool) -> Contrast:
    count = len(contrast.value)
    if is_joint and count > MAX_JOINT:
        raise InputError(
            f"A joint statement about {count:,} estimates is past the limit of {MAX_JOINT:,}."
            " Merge segments, or choose some with subset=."
        )
    return jax.tree.map(partial(pad_rows, size=bucket_size(count, 16)), contrast)


def _index_of(columns: Mapping[Any, Any]) -> pd.Index:
    if len(columns) == 1:
        ((name, values),) = columns.items()
        return pd.Index(values, name=name, tupleize_cols=False)
    # Coded by hand so that the levels keep the order of the rows.
    codes, levels = zip(*(pd.factorize(pd.Index(each)) for each in columns.values()), strict=True)
    return pd.MultiIndex(levels, codes, names=list(columns), verify_integrity=False)
