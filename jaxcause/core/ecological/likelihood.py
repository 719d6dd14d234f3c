"""The likelihood estimator: odds ratios that all groups share, fitted to each group's margins.

The overall table is proportional to (row share) (column share) exp(r_x + c_y + association_xy).
Its rows give P(column | row) and its columns P(row | column); we maximise the sum of both
directions' log-likelihoods and a prior, by Fisher scoring.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcause.core import newton
from jaxcause.core.device import add_up, jit
from jaxcause.core.ecological.bias import Association, cell_noise
from jaxcause.core.ecological.directions import Tuning, directions, each_direction
from jaxcause.core.ecological.margins import (
    Columns,
    Covariates,
    Fit,
    Mask,
    PerGroup,
    Rows,
    Table,
    divide,
    independence,
)
from jaxcause.core.ecological.objective import Expansion, conditional_likelihood
from jaxcause.core.ecological.tables import total_table
from jaxcause.core.gram import factorise
from jaxcause.core.inputs import as_floats

Cells = Float[Array, " cell"]
Parameters = Float[Array, " parameter"]
Square = Float[Array, "parameter parameter"]

_MAIN_EFFECT_PRECISION = 0.02
_LONGEST_STEP = 2.0
_MOST_STEPS = 1000


class Mode(NamedTuple):
    """Where a fit ended, and the inverse curvature there: the start of each bootstrap draw."""

    parameters: Parameters
    covariance: Square


class _Slope(NamedTuple):
    """What a search keeps of its best point. `decrement` is its step's squared length."""

    gradient: Parameters
    decrement: Float[Array, ""]
    matrix: Square


@jit
def fit_likelihood(
    rows: Rows,
    columns: Columns,
    *,
    tuning: Tuning = Tuning(),  # noqa: B008
    multiplicity: PerGroup | None = None,
    prior_key: PRNGKeyArray | None = None,
    start: Table | None = None,
    tolerance: float = 1e-6,
    covariates: Covariates | None = None,
    impossible: Mask | None = None,
) -> Fit:
    """Fit the odds ratios, shrink them, and add up the groups' tables that have them.

    For a bootstrap draw, a group counts `multiplicity` times in the likelihood, `prior_key` moves
    the prior by its own spread, and `start` is the `pattern` of a nearby fit. The iteration stops
    when the squared length of its next step, in standard errors, is below `tolerance`.
    """
    given = as_floats(rows, columns, multiplicity, start, covariates)
    rows, columns, multiplicity, start, covariates = given
    posterior = Posterior(rows, columns, tuning, multiplicity, prior_key, covariates, impossible)
    return posterior.fit(start, tolerance)[0]


class Posterior:
    """The log posterior of the associations and the main effects, and the two searches of it."""

    def __init__(
        self,
        rows: Rows,
        columns: Columns,
        tuning: Tuning = Tuning(),  # noqa: B008
        multiplicity: PerGroup | None = None,
        prior_key: PRNGKeyArray | None = None,
        covariates: Covariates | None = None,
        impossible: Mask | None = None,
    ) -> None:
        self.rows, self.columns, self.tuning, self.impossible = rows, columns, tuning, impossible
        self.independence = independence(rows, columns, impossible)
        self.is_live = self.independence > 0
        self.offset = jnp.log(jnp.where(self.is_live, self.independence, 1))
        self.centre = _prior_centre(prior_key, self.is_live, tuning).astype(rows.dtype)
        times = jnp.ones_like(rows[:, 0]) if multiplicity is None else multiplicity
        self.evidence = directions(rows, columns, times, tuning, covariates)

    def fit(
        self, start: Table | None = None, tolerance: float = 1e-6
    ) -> tuple[Fit, Mode, Association]:
        """Fisher scoring, with a secant correction."""

        def examine(best: newton.Search) -> newton.Trial:
            value, gradient, information = self._expand(best.next_point)
            precision = self._precision(best.next_point)
            change = best.kept.gradient - gradient
            factor = factorise(information, diagonal=precision)
            direction, turn = factor.solve(jnp.stack([gradient, change], axis=1)).T
            # The last step's change in gradient shows how the true curvature differs from the
            # expected one. Correct the direction with it, as one BFGS update would.
            bend = change @ best.step
            along = divide(best.step @ gradient, bend)
            step = direction - along * turn
            step += best.step * (along - divide(change @ step, bend))
            return _trial(
                value, step, _Slope(gradient, gradient @ direction, information), tolerance
            )

        excess = 0 * self.offset
        if start is not None:
            excess = jnp.log(jnp.where(self.is_live, start, 1)) - self.offset
        first = jnp.pad(excess.ravel(), (0, sum(excess.shape)))
        found = _search(examine, first, jnp.zeros((len(first), len(first)), first.dtype))
        # A draw moves the prior's centre, so that either of its two pieces may come to hold a cell.
        between = 1 / (self.tuning.affinity_sd * self.tuning.aversion_sd)
        precision = self._precision(first).at[: excess.size].set(between)
        mode = Mode(found.point, factorise(found.kept.matrix, diagonal=precision).inverse())
        pattern = self._pattern(self._logits(found.point))
        association = Association.of(pattern, self.independence, self.evidence.neighbourhood)
        logits = self._logits(found.point) + association.shift()
        return self._table(logits, found, tolerance), mode, association

    def refit(self, nearby: Mode, shift: Table, tolerance: float = 1e-3) -> Fit:
        """BFGS from the full data's mode and curvature. A step then needs only the gradient.

        `shift` is added to the log odds that it finds.
        """

        def examine(best: newton.Search) -> newton.Trial:
            value, gradient, _ = self._expand(best.next_point)
            change, covariance = best.kept.gradient - gradient, best.kept.matrix
            turn, stride = covariance @ change, divide(best.step, change @ best.step)
            half = (best.step + (change @ turn) * stride) / 2 - turn
            covariance += jnp.outer(half, stride) + jnp.outer(stride, half)
            step = covariance @ gradient
            return _trial(value, step, _Slope(gradient, gradient @ step, covariance), tolerance)

        found = _search(examine, *nearby)
        return self._table(self._logits(found.next_point) + shift, found, tolerance)

    def _logits(self, parameters: Parameters) -> Table:
        cells, of_rows, of_columns = jnp.split(
            parameters, np.cumsum([self.offset.size, len(self.offset)])
        )
        return self.offset + cells.reshape(self.offset.shape) + of_rows[:, None] + of_columns[None]

    def _excess(self, parameters: Parameters) -> Parameters:
        return parameters - jnp.pad(self.centre, (0, sum(self.offset.shape)))

    def _precision(self, parameters: Parameters) -> Parameters:
        """Real tables have a few cells far above independence, and none as far below it."""
        is_above = self._excess(parameters) > 0
        sd = jnp.where(is_above, self.tuning.affinity_sd, self.tuning.aversion_sd)
        is_cell = np.arange(len(parameters)) < self.offset.size
        return jnp.where(is_cell, 1 / sd**2, _MAIN_EFFECT_PRECISION).astype(parameters.dtype)

    def _expand(self, parameters: Parameters) -> Expansion:
        """The information leaves out the normal prior's, which is `_precision`."""
        logits, is_live = self._logits(parameters), self.is_live
        forward, backward = each_direction(
            partial(conditional_likelihood, tuning=self.tuning),
            (logits, is_live, self.evidence.by_rows),
            (logits.T, is_live.T, self.evidence.by_columns),
        )
        cells = _dirichlet(logits.ravel(), is_live.ravel(), self.tuning.pseudo_count)
        excess = self._excess(parameters)
        pull = self._precision(parameters) * excess
        gradient = forward.gradient + backward.gradient.T + cells.gradient.reshape(logits.shape)
        information = forward.information + backward.information.transpose(1, 0, 3, 2)
        information = information.reshape(logits.size, -1) + cells.information
        by_parameter = partial(_by_parameter, shape=logits.shape)
        return Expansion(
            forward.value + backward.value + cells.value - pull @ excess / 2,
            by_parameter(gradient.ravel()) - pull,
            by_parameter(by_parameter(information).T),
        )

    def _pattern(self, logits: Table) -> Table:
        return jax.nn.softmax(logits, axis=None, where=self.is_live)

    def _table(self, logits: Table, found: newton.Search, tolerance: float) -> Fit:
        pattern = self._pattern(logits)
        probabilities, is_met = total_table(pattern, self.rows, self.columns, self.impossible)
        decrement = found.kept.decrement
        is_converged = (decrement <= tolerance) & is_met
        return Fit(probabilities, pattern, is_converged, jnp.array(True), decrement, found.steps)


def _by_parameter(
    slopes: Float[Array, "cell *other"], shape: tuple[int, ...]
) -> Float[Array, "parameter *other"]:
    """From derivatives in the logits to those in the associations and the two main effects."""
    table = slopes.reshape(*shape, *slopes.shape[1:])
    return jnp.concatenate([slopes, add_up(table.swapaxes(0, 1)), add_up(table)])


def _prior_centre(
    key: PRNGKeyArray | None, is_live: Bool[Array, "row column"], tuning: Tuning
) -> Cells:
    """Independence, or for a bootstrap draw a random distance from it.

    Reweighting the groups alone would make a cell look certain where only the prior holds it.
    """
    if key is None:
        return jnp.zeros(is_live.size)
    return cell_noise(key, is_live).ravel() * (tuning.affinity_sd + tuning.aversion_sd) / 2


def _dirichlet(logits: Cells, is_live: Bool[Array, " cell"], pseudo_count: float) -> Expansion:
    """The log-likelihood of a few imagined members in each cell, which keeps cells off zero."""
    pseudo_counts = pseudo_count * is_live.astype(logits.dtype)
    log_shares = jnp.where(is_live, jax.nn.log_softmax(logits, where=is_live), 0)
    shares, total = jnp.exp(log_shares) * is_live, pseudo_counts.sum()
    information = total * (jnp.diag(shares) - jnp.outer(shares, shares))
    return Expansion(pseudo_counts @ log_shares, pseudo_counts - total * shares, information)


def _search(
    examine: Callable[[newton.Search], newton.Trial], start: Parameters, matrix: Square
) -> newton.Search:
    unknown = _Slope(jnp.zeros_like(start), jnp.array(jnp.inf, start.dtype), matrix)
    return newton.minimise(examine, start, _MOST_STEPS, unknown)


def _trial(
    value: Float[Array, ""], step: Parameters, slope: _Slope, tolerance: float
) -> newton.Trial:
    # A point with no finite step is refused, unless it is the first. Then the search ends.
    is_finite = jnp.isfinite(slope.decrement + value)
    return newton.Trial(
        loss=jnp.where(is_finite, -value, jnp.inf),
        rounding=jnp.where(is_finite, 100 * jnp.finfo(value.dtype).eps * jnp.abs(value), 0),
        step=step * jnp.minimum(1, _LONGEST_STEP / jnp.abs(step).max()),
        is_last=(slope.decrement <= tolerance) | ~is_finite,
        kept=slope,
    )
