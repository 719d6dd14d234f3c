"""From contrasts to labelled tables, with a warning wherever a number is withheld."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcause.core import effects as core
from jaxcause.core.device import seed_key
from jaxcause.core.effects import Contrast
from jaxcause.core.effects.fitting import Fit
from jaxcause.core.effects.vectors import identified
from jaxcause.core.padding import bucket_size, pad_rows
from jaxcause.errors import AssumptionWarning, IdentificationWarning, InputError, Notes
from jaxcause.options import listing
from jaxcause.results import estimate_frame

MAX_JOINT = 2000
MAX_RANKED_ARMS = 100
_CLEAR_OF_ZERO = 3.0


@dataclass(frozen=True)
class Answerer:
    """Answers for one outcome. Every contrast has one axis, along `index`."""

    fit: Fit
    outcome: int
    level: float
    simultaneous: bool
    seed: int
    notes: Notes

    @property
    def covariance(self) -> Any:
        return self.fit.covariance[self.outcome]

    def settled(self, contrast: Contrast) -> Contrast:
        """NaN for what the data cannot identify."""
        diverging = None if self.fit.diverging is None else self.fit.diverging[self.outcome]
        return identified(contrast, self.fit.unseen, diverging)

    def report_lost(self, values: Any, index: pd.Index) -> None:
        if np.isnan(values).any():
            self.notes.warn(
                f"The data cannot identify the answer for {listing(index[np.isnan(values)])}, so no"
                " number is given. An arm may be absent from a segment, be redundant with a"
                " covariate, or have separated outcomes. Simplify the formula, or use subset=.",
                IdentificationWarning,
            )

    def estimates(self, contrast: Contrast, index: pd.Index) -> pd.DataFrame:
        contrast = self.settled(contrast)
        self.report_lost(contrast.value, index)
        return self.table(contrast, index)[0]

    def table(self, contrast: Contrast, index: pd.Index) -> tuple[pd.DataFrame, float]:
        """The five columns, and the number of standard errors that the intervals reach."""
        errors = core.std_error(contrast, self.covariance)
        if not self.simultaneous:
            critical = NormalDist().inv_cdf((1 + self.level) / 2)
            return estimate_frame(contrast.value, errors, index, level=self.level), critical
        is_known = np.isfinite(contrast.value)
        values, covariance = self._joint(contrast.pick(is_known))
        band = core.simultaneous_band(seed_key(self.seed), values, covariance, self.level)
        frame = estimate_frame(contrast.value, errors, index, critical=float(band.critical))
        frame.loc[is_known, "p_value"] = np.asarray(band.p_value)[: is_known.sum()]
        return frame, float(band.critical)

    def relative(
        self, effect: Contrast, control: Contrast, index: pd.Index, interval: str, as_ratio: bool
    ) -> pd.DataFrame:
        effect, control = self.settled(effect), self.settled(control)
        self.report_lost(effect.value + control.value, index)
        self._check_control(control, index, interval)
        is_zero = np.abs(control.value) <= 1e-12 * np.abs(effect.value)
        control = control.times(np.where(is_zero, np.nan, 1))
        lift = core.lift(effect, control)
        frame, critical = self.table(lift, index)
        if interval == "fieller":
            # The lift is zero just where the effect is, so Fieller's test is the effect's.
            tests, critical = self.table(
                effect.times(np.where(np.isnan(lift.value), np.nan, 1)), index
            )
            ends = core.fieller(effect, control, self.covariance, critical)
            frame["ci_low"], frame["ci_high"] = jax.device_get(ends)
            frame["p_value"] = tests["p_value"]
        elif interval == "log":
            is_bad = (control.value <= 0) | (lift.value <= -1)
            if is_bad.any():
                raise InputError(
                    f"The log interval needs positive means, which {listing(index[is_bad])} lacks."
                    " Use interval='fieller'."
                )
            logs, _ = self.table(jax.device_get(core.log_ratio(effect, control)), index)
            frame[["ci_low", "ci_high"]] = np.expm1(logs[["ci_low", "ci_high"]])
            frame["p_value"] = logs["p_value"]
        frame["second_order"] = core.second_order_mean(effect, control, self.covariance)
        if as_ratio:
            frame[["estimate", "ci_low", "ci_high", "second_order"]] += 1
        return frame

    def joint_test(self, contrast: Contrast) -> tuple[float, float, float]:
        """The statistic, its degrees of freedom and the p-value; NaN if a part is unidentified."""
        contrast = self.settled(contrast)
        if np.isnan(contrast.value).any():
            return np.nan, np.nan, np.nan
        statistic, df, p_value = map(float, core.wald_test(*self._joint(contrast)))
        return statistic, df, p_value

    def ranking(self, gains: Contrast, index: pd.Index, control: int) -> pd.DataFrame:
        """`gains` over the control, with axes of arm and group."""
        num_arms, num_groups = gains.value.shape
        if num_arms > MAX_RANKED_ARMS:
            raise InputError(
                f"At most {MAX_RANKED_ARMS} arms can be ranked. Choose some with arm=."
            )
        gains = self.settled(flat(gains))
        self.report_lost(gains.value, index)
        table = np.full((num_arms, num_groups, 3), np.nan)
        better = core.p_positive(gains.value, core.std_error(gains, self.covariance))
        table[..., 0] = np.reshape(np.asarray(better), (num_arms, num_groups))
        table[control, :, 0] = np.nan
        points = sobol_points(num_arms - 1, self.seed)
        for group in range(num_groups):
            arms = gains.pick(slice(group, None, num_groups))
            if np.isfinite(arms.value).all():
                covariance = core.joint_covariance(arms, self.covariance)
                table[:, group, 1:] = np.transpose(core.rank_arms(arms.value, covariance, points))
        return pd.DataFrame(table.reshape(-1, 3), index, ["p_better", "p_best", "expected_loss"])

    def _joint(self, contrast: Contrast) -> tuple[Any, Any]:
        """Values and their covariance, padded with constants, which count for nothing."""
        count = len(contrast.value)
        if count > MAX_JOINT:
            raise InputError(
                f"A joint statement about {count:,} estimates is past the limit of {MAX_JOINT:,}."
                " Merge segments, or choose some with subset=."
            )
        padded = jax.tree.map(lambda field: pad_rows(field, bucket_size(count, 16)), contrast)
        return padded.value, core.joint_covariance(padded, self.covariance)

    def _check_control(self, control: Contrast, index: pd.Index, interval: str) -> None:
        is_near = np.abs(control.value) <= _CLEAR_OF_ZERO * core.std_error(control, self.covariance)
        if is_near.any():
            advice = (
                "" if interval == "fieller" else " Use interval='fieller', or absolute effects."
            )
            self.notes.warn(
                f"The control's mean is within {_CLEAR_OF_ZERO:g} standard errors of zero for"
                f" {listing(index[is_near])}, so the relative effect is poorly determined and its"
                f" true interval may be unbounded.{advice}",
                AssumptionWarning,
            )
        is_negative = (control.value < 0) & ~is_near
        if is_negative.any():
            self.notes.warn(
                f"The control's mean is negative for {listing(index[is_negative])}, so a positive"
                " relative effect there is a decrease.",
                AssumptionWarning,
            )


def flat(contrast: Contrast) -> Contrast:
    """Axes of arm and group as one."""
    value, vector, size = contrast
    return Contrast(value.ravel(), vector.reshape(value.size, -1), size.ravel())


def labelled(columns: Mapping[Any, Any]) -> pd.Index:
    if len(columns) == 1:
        ((name, values),) = columns.items()
        return pd.Index(values, name=name, tupleize_cols=False)
    # Coded by hand so that the levels keep the order of the rows.
    codes, levels = zip(*(pd.factorize(pd.Index(each)) for each in columns.values()), strict=True)
    return pd.MultiIndex(levels, codes, names=list(columns), verify_integrity=False)


@lru_cache(maxsize=8)
def sobol_points(dimensions: int, seed: int) -> Any:
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, seed=seed).random_base2(12 if dimensions <= 2 else 14)
