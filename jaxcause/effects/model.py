"""The fitted model, and the questions that it answers."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcause.core.effects import Settings
from jaxcause.effects.description import Description, describe, fullest
from jaxcause.effects.fitted import Fitted
from jaxcause.effects.means import Scope, arm_value
from jaxcause.effects.questions import Question
from jaxcause.effects.wording import axis_label, summary_of
from jaxcause.errors import InputError, JaxcauseWarning, Notes
from jaxcause.options import check_seed, input_errors, several
from jaxcause.results import Summarized, Summary
from jaxcause.tables.columns import as_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

At = Mapping[Any, Any] | None


@dataclass(frozen=True, repr=False, eq=False)
class EffectsModel(Description, Summarized):
    """A regression that answers questions about its treatment. Made by `fit_effects`.

    The questions share these arguments:

    - `by`: a column or several, in the formula or not. There is a row for each segment.
    - `at`: `{column: value}` gives every row that value; a list of values adds a level of index.
    - `subset`: `{column: value or values}`, a boolean for each row, or a function of the table.
    - `arm`, `control`: the arm or arms, and what they are compared with. For a dose, any numbers.
    - `scale`: "response" for mean outcomes, or "link" for a GLM's linear predictor.
    - `simultaneous`: intervals and p-values that hold for all rows of the table at once.
    - `population`: errors for the population that the rows were drawn from. Otherwise covariates
      count as fixed, and errors describe the effect on these rows.
    - `sequential`: a planned number of rows. Intervals and p-values then hold at every look at a
      running test, and are tightest near that number.

    `arms` is empty when the treatment is a dose. `strength` (the penalty's), `residual_sd` and
    `r_squared` have a number for each outcome. `arm_sizes` is a table.
    """

    _fits: tuple[Fitted, ...]

    @property
    def converged(self) -> bool:
        return all(each.fit.is_converged.all() for each in self._fits)

    def effect(
        self,
        by: Any = None,
        *,
        at: At = None,
        subset: Any = None,
        treated: bool = False,
        relative: bool | str = False,
        interval: str | None = None,
        arm: Any = None,
        control: Any = None,
        scale: str = "response",
        simultaneous: bool = False,
        population: bool = False,
        sequential: float | None = None,
        level: float | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each arm's average effect against the control.

        Args:
            treated: Average each arm's effect over the rows that received that arm.
            relative: True for the lift, effect / control's mean; "ratio" for one plus that. Both
                add the column `second_order`, the mean by the paper's expansion.
            interval: For a relative effect: "delta" (the lift's default), "log" (the ratio's) or
                "fieller", which stays honest when the control's mean is near zero.
        """
        if treated and not self.arms:
            raise InputError("A dose has no treated group. Choose the rows with subset=.")
        scope, more = Scope(by, at, subset), {"population": population, "sequential": sequential}
        ratio = {"relative": relative, "interval": interval, "treated": bool(treated)}
        return self._versus(
            arm, control, scope, scale, level, simultaneous, seed, **more, **ratio
        ).effects()

    def slope(
        self,
        by: Any = None,
        *,
        at: At = None,
        subset: Any = None,
        scale: str = "response",
        simultaneous: bool = False,
        population: bool = False,
        sequential: float | None = None,
        level: float | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The outcome's average derivative in the dose: at each row's own, or at those in `at`."""
        scope, more = Scope(by, at, subset), {"population": population, "sequential": sequential}
        return self._ask([], None, scope, scale, level, simultaneous, seed, **more).slopes()

    def over_time(
        self,
        period: Any,
        *,
        cumulative: bool = False,
        order: Any = None,
        at: At = None,
        subset: Any = None,
        relative: bool | str = False,
        interval: str | None = None,
        arm: Any = None,
        control: Any = None,
        scale: str = "response",
        simultaneous: bool = False,
        population: bool = False,
        sequential: float | None = None,
        level: float | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The effect in each period, earliest first, or with `cumulative` its running sum.

        `order` lists the periods, where their labels do not show which is earlier.
        If units are seen in several periods, fit with `cluster=` naming the unit.
        """
        if len(as_names(period, "period")) != 1:
            raise InputError("period must be one column. Choose a segment with subset=.")
        scope = Scope(period, at, subset, is_time=True, order=order)
        more: dict[str, Any] = {"population": population, "sequential": sequential}
        more |= {"relative": relative, "interval": interval, "cumulative": bool(cumulative)}
        return self._versus(arm, control, scope, scale, level, simultaneous, seed, **more).effects()

    def heterogeneity(
        self,
        by: Any,
        *,
        at: At = None,
        subset: Any = None,
        arm: Any = None,
        control: Any = None,
        scale: str = "response",
        simultaneous: bool = False,
        level: float | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The effect in each segment less that on all other rows.

        `joint_p_value` tests that the arm has one effect in all segments.
        """
        scope = Scope(by, at, subset)
        question = self._versus(arm, control, scope, scale, level, simultaneous, seed)
        return question.heterogeneity(tests_only=False)

    def heterogeneity_test(
        self,
        by: Any,
        *,
        at: At = None,
        subset: Any = None,
        arm: Any = None,
        control: Any = None,
        scale: str = "response",
    ) -> pd.DataFrame:
        """Tests that the effect is the same in all segments: for each arm, and for all.

        `statistic` is Wald's. The p-value is from an F distribution, by default the HTZ test's.
        """
        question = self._versus(arm, control, Scope(by, at, subset), scale)
        return question.heterogeneity(tests_only=True)

    def baseline(
        self,
        by: Any = None,
        *,
        at: At = None,
        subset: Any = None,
        arm: Any = None,
        scale: str = "response",
        simultaneous: bool = False,
        population: bool = False,
        sequential: float | None = None,
        level: float | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The mean outcome if every row received each arm."""
        arms, scope = self._chosen(arm), Scope(by, at, subset)
        more = {"population": population, "sequential": sequential}
        return self._ask(arms, None, scope, scale, level, simultaneous, seed, **more).baselines()

    def rank(
        self,
        by: Any = None,
        *,
        lower_is_better: bool = False,
        at: At = None,
        subset: Any = None,
        arm: Any = None,
        control: Any = None,
        scale: str = "response",
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each arm's chance of beating the control and of being best, and its expected loss.

        The loss is what choosing the arm gives up against the best one, in the outcome's units.
        The control's own `p_better` is NaN.
        """
        question = self._versus(arm, control, Scope(by, at, subset), scale, seed=seed)
        return question.ranking(bool(lower_is_better))

    def baseline_vector(
        self,
        arm: Any,
        *,
        by: Any = None,
        at: At = None,
        subset: Any = None,
        scale: str = "response",
    ) -> pd.Series | pd.DataFrame:
        """B, labelled by term: the mean design row, or for a GLM's mean outcome its gradient."""
        return self._ask([self._arm(arm)], None, Scope(by, at, subset), scale).vectors()

    def delta_vector(
        self,
        arm: Any,
        control: Any = None,
        *,
        by: Any = None,
        at: At = None,
        subset: Any = None,
        scale: str = "response",
    ) -> pd.Series | pd.DataFrame:
        """D = B(arm) - B(control). The effect's variance is D'VD."""
        arms = [self._arm(arm), self._control(control)]
        return self._ask(arms, 1, Scope(by, at, subset), scale).vectors()

    def coefficients(self, *, level: float | None = None) -> pd.DataFrame:
        """The regression table. A redundant column has NaN; the rest are as without it."""
        return self._ask([], None, Scope(), level=level).coefficients()

    def covariance(self) -> pd.DataFrame:
        """V, the covariance of the coefficients."""
        return self._ask([], None, Scope()).coefficients(as_covariance=True)

    def to_frame(self) -> pd.DataFrame:
        """The average effects."""
        return self.effect()

    def plot(
        self, by: Any = None, *, over_time: Any = None, ax: "Axes | None" = None, **options: Any
    ) -> "Axes":
        """A forest plot of `effect(by, **options)`, or lines for `over_time(column, **options)`.

        For a dose without `arm=`, the forest is of `slope`.
        """
        from jaxcause.plots.effects import plot_forest, plot_over_time

        if over_time is None:
            question = "effect" if self.arms or "arm" in options else "slope"
            table = getattr(self, question)(by, **options)
            return plot_forest(table, axis_label(self, question, options), ax)
        if by is not None:
            raise InputError("A plot over time has no by=. Choose a segment with subset=.")
        table = self.over_time(over_time, **options)
        return plot_over_time(table, axis_label(self, "effect", options), ax)

    def _summary(self) -> Summary:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxcauseWarning)  # They are shown as notes.
            table = self.effect() if self.arms else self.coefficients()
        caption = "Coefficients. For the dose, call slope() or effect(arm=..., control=...)."
        return summary_of(self, table, axis_label(self, "effect", {}) if self.arms else caption)

    def _arm(self, value: Any) -> Any:
        return arm_value(fullest(self._fits), value)

    def _control(self, control: Any) -> Any:
        if control is None and self.control is None:
            raise self._dose_needs("control=")
        return self.control if control is None else self._arm(control)

    def _chosen(self, arm: Any) -> list[Any]:
        if arm is None and not self.arms:
            raise self._dose_needs("arm=")
        chosen = list(self.arms) if arm is None else [self._arm(each) for each in several(arm)]
        if not chosen:
            raise InputError("arm= is an empty list.")
        return list(dict.fromkeys(chosen))

    def _dose_needs(self, argument: str) -> InputError:
        return InputError(
            f"{self.treatment!r} is a dose, so the question needs {argument}, as in"
            " effect(arm=20, control=10)."
        )

    def _versus(self, arm: Any, control: Any, *args: Any, **options: Any) -> Question:
        arms, control = self._chosen(arm), self._control(control)
        if arms == [control]:
            raise InputError(f"arm and control are both {control!r}. Choose another for one.")
        arms = arms if control in arms else [control, *arms]
        return self._ask(arms, arms.index(control), *args, **options)

    @input_errors()
    def _ask(
        self,
        arms: list[Any],
        control: int | None,
        scope: Scope,
        scale: str = "response",
        level: float | None = None,
        simultaneous: bool = False,
        seed: int = 0,
        **more: Any,
    ) -> Question:
        level = self.level if level is None else level
        asked = Settings(scale=scale, level=level, simultaneous=bool(simultaneous), **more)
        if self._fits[0].draws is not None:
            for name in ("simultaneous", "population", "sequential", "interval"):
                if getattr(asked, name):
                    raise InputError(f"{name}= does not go with draws=, which give the intervals.")
        return Question(self._fits, arms, control, scope, asked, check_seed(seed))


def model_of(
    fits: Sequence[Fitted],
    family: str,
    control: Any,
    method: str,
    level: float,
    notes: Notes,
    allocation: Any = None,
) -> EffectsModel:
    fields = describe(fits, family, control, allocation, notes)
    said = tuple(dict.fromkeys(notes))
    return EffectsModel(**fields, level=level, notes=said, method=method, _fits=tuple(fits))
