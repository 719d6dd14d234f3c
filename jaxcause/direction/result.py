"""What `infer_direction` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxcause.core.direction import Result, coefficient_estimates, summarise_coefficient
from jaxcause.core.direction.estimator import LARGE_MC_ERROR
from jaxcause.core.direction.evidence import DECIDED_ABOVE
from jaxcause.errors import InputError
from jaxcause.options import check_choice, check_level, counted
from jaxcause.results import Summarized, Summary, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ANSWER_COLUMNS = (
    "cause",
    "effect",
    "probability",
    "decided",
    "probability_reverse",
    "probability_no_arrow",
    "mc_error",
    "rows",
    "shape",
)


@dataclass(frozen=True, repr=False, eq=False)
class Direction(Summarized):
    """The likelier arrow between two columns, and how far to trust it.

    Attributes:
        cause, effect: The ends of that arrow. They are set even when it is not `decided`.
        probability, probability_reverse, probability_no_arrow: The posterior of the three
            answers. The last is 0 unless the linear model answered, with `noise="flexible"`.
        shape, reason: Which model answered, `"linear"` or `"curved"`, and why.
        decided: Whether `probability` is above 0.9. False if the cause was given.
        mc_error: The Monte Carlo error of a log evidence, averaged over the posterior; for
            the curved model, 0.
    """

    x1: Any
    x2: Any
    cause: Any
    effect: Any
    probability: float
    probability_reverse: float
    probability_no_arrow: float
    decided: bool
    mc_error: float
    rows: int
    noise: str
    estimator: str
    select: str
    level: float
    notes: tuple[str, ...]
    shape: str = field(kw_only=True)
    reason: str = field(kw_only=True)
    _is_cause_given: bool = field(kw_only=True)
    _result: Result = field(kw_only=True)
    _draws: tuple[NDArray, NDArray] = field(kw_only=True)
    _models: Callable[[], pd.DataFrame] = field(kw_only=True)
    _fits: Callable[[], list[pd.DataFrame]] = field(kw_only=True)

    @property
    def method(self) -> str:
        return self.estimator

    @property
    def num_rows(self) -> int:
        return self.rows

    @property
    def converged(self) -> bool:
        """Whether `mc_error` is at most 0.5."""
        return self.mc_error <= LARGE_MC_ERROR

    def models(self) -> pd.DataFrame:
        """A row per linear model, even if a curve answered.

        `c1` and `noise1` belong to `x1`; `cause` is None for no arrow.
        """
        return self._models()

    def coefficient(self, level: float | None = None) -> pd.DataFrame:
        """The change in the effect for one unit of the cause, supposing that the arrow is right.

        The posterior mean, standard deviation and central interval. `p_value` is twice the
        posterior probability of the other sign. For the curved model it is the average slope.
        """
        index = pd.Index([self.arrow], name="coefficient")
        if level is None:
            return labelled(self._result, index)
        with jax.enable_x64(True):
            return labelled(coefficient_estimates(*self._draws, check_level(level)), index)

    def coefficient_quantiles(self, probabilities: ArrayLike) -> NDArray[np.float64]:
        """Quantiles of the coefficient's posterior. Pass uniform random numbers to get draws."""
        wanted = np.asarray(probabilities)
        if wanted.dtype.kind not in "iuf" or not np.all((wanted >= 0) & (wanted <= 1)):
            raise InputError("probabilities must be numbers from 0 to 1.")
        with jax.enable_x64(True):
            found = summarise_coefficient(*self._draws, wanted.ravel().astype(float))
        return np.array(found.quantiles).reshape(wanted.shape)

    @property
    def arrow(self) -> str:
        return f"{self.cause} -> {self.effect}"

    def to_frame(self) -> pd.DataFrame:
        """One row, labelled by the two columns: the coefficient, then the answer."""
        frame = self.coefficient().assign(
            **{name: [getattr(self, name)] for name in _ANSWER_COLUMNS}, notes=" ".join(self.notes)
        )
        return frame.set_axis(pd.MultiIndex.from_tuples([(self.x1, self.x2)], names=["x1", "x2"]))

    def plot(self, kind: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """The posterior over the grid of `"models"` or of the `"coefficient"`; or the `"fits"`.

        Those are both directions' curves and noise, and the default if the curved model answered.
        """
        from jaxcause.plots import direction as plots

        if kind is None:  # The fits need four axes.
            kind = "fits" if self.shape == "curved" and ax is None else "models"
        if check_choice("kind", kind, ("models", "coefficient", "fits")) == "fits":
            if ax is not None:
                raise InputError("The plot of the fits makes its own four axes. Leave out ax.")
            chances = self.probability, self.probability_reverse
            in_order = chances if self.cause == self.x1 else chances[::-1]
            return plots.plot_fits(self._fits(), (self.x1, self.x2), in_order)
        if kind == "models":
            return plots.plot_models(self.models(), self.x1, self.x2, ax)
        quantiles = self.coefficient_quantiles((np.arange(1000) + 0.5) / 1000)
        estimate = self.coefficient().iloc[0].to_dict()
        return plots.plot_coefficient(quantiles, estimate, self.cause, self.effect, self.level, ax)

    def _summary(self) -> Summary:
        answers = [f"{self.arrow} {self.probability:.3f}"]
        if not self._is_cause_given:
            answers.append(f"{self.effect} -> {self.cause} {self.probability_reverse:.3f}")
        if self.noise == "flexible" and self.shape == "linear":
            answers.append(f"no arrow {self.probability_no_arrow:.3f}")
        if self._is_cause_given:
            verdict = f"{self.arrow} was assumed."
        elif self.decided:
            verdict = f"Decided: {self.arrow}."
        elif self.probability_no_arrow > DECIDED_ABOVE:
            verdict = "Undecided: most likely neither column causes the other."
        else:
            verdict = f"Undecided: {self.arrow} does not reach a probability of {DECIDED_ABOVE}."
        footer = [
            f"The {'coefficient' if self.shape == 'linear' else 'average slope'} and its"
            f" {100 * self.level:g}% interval suppose that the arrow is right."
        ]
        if self.shape == "linear":
            footer.append(
                f"Errors: {self.noise}. Estimator: {self.estimator}, with Monte Carlo error"
                f" {self.mc_error:.2f} in a log evidence. Rule: {self.select}."
            )
        return Summary(
            f"Causal direction between {self.x1} and {self.x2}, from {counted(self.rows, 'row')}",
            [verdict, f"Probability: {', '.join(answers)}.", self.reason],
            self.coefficient(),
            footer,
            self.notes,
        )
