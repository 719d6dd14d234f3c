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
from jaxcause.core.device import jit
from jaxcause.core.ecological.directions import Tuning, directions, each_direction
from jaxcause.core.ecological.groups import sum_groups
from jaxcause.core.ecological.margins import (
    Columns,
    Fit,
    PerGroup,
    Rows,
    Table,
    divide,
    group_tables,
)
from jaxcause.core.ecological.objective import Expansion, conditional_likelihood
from jaxcause.core.gram import factorise
from jaxcause.core.inputs import as_floats

Cells = Float[Array, " cell"]
Parameters = Float[Array, " parameter"]

_MAIN_EFFECT_PRECISION = 0.02
_LONGEST_STEP = 2.0
_MOST_STEPS = 1000


class _Slope(NamedTuple):
    """What the search keeps of its best point. `decrement` is its step's squared length."""

    gradient: Parameters
    decrement: Float[Array, ""]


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
) -> Fit:
    """Fit the odds ratios, and add up the groups' tables that have them.

    For a bootstrap draw, a group counts `multiplicity` times in the likelihood, `prior_key` moves
    the prior by its own spread, and `start` is the `pattern` of a nearby fit. The iteration stops
    when the squared length of its next step, in standard errors, is below `tolerance`.
    """
    rows, columns, multiplicity, start = as_floats(rows, columns, multiplicity, start)
    row_totals, column_totals = rows.sum(axis=0), columns.sum(axis=0)
    independence = jnp.outer(row_totals / row_totals.sum(), column_totals / row_totals.sum())
    is_live = independence > 0
    offset = jnp.log(jnp.where(is_live, independence, 1))
    times = jnp.ones_like(rows[:, 0]) if multiplicity is None else multiplicity
    live = is_live.ravel().astype(rows.dtype)
    centre = _prior_centre(prior_key, is_live, tuning).astype(rows.dtype)
    by_rows, by_columns = directions(rows, columns, times, tuning)
    design = _design(len(row_totals), len(column_totals), rows.dtype)

    def logits_of(parameters: Parameters) -> Table:
        return offset + (design @ parameters).reshape(offset.shape)

    def posterior(parameters: Parameters) -> Expansion:
        logits = logits_of(parameters)
        forward, backward = each_direction(
            partial(conditional_likelihood, tuning=tuning),
            (logits, is_live, by_rows),
            (logits.T, is_live.T, by_columns),
        )
        cells = _dirichlet(logits.ravel(), is_live.ravel(), tuning.pseudo_count * live)
        prior = _two_piece_normal(parameters, centre, tuning)
        gradient = (forward.gradient + backward.gradient.T).ravel() + cells.gradient
        information = forward.information + backward.information.transpose(1, 0, 3, 2)
        information = information.reshape(offset.size, -1) + cells.information
        return Expansion(
            forward.value + backward.value + cells.value + prior.value,
            gradient @ design + prior.gradient,
            design.T @ information @ design + prior.information,
        )

    excess = 0 * offset if start is None else jnp.log(jnp.where(is_live, start, 1)) - offset
    first = jnp.pad(excess.ravel(), (0, sum(offset.shape)))
    found = _maximise(posterior, first, tolerance)
    pattern = jax.nn.softmax(logits_of(found.point), axis=None, where=is_live)
    counts = sum_groups(
        lambda rows, columns: group_tables(pattern, rows.T, columns.T).sum(axis=0),
        (rows.T, columns.T),
        pattern.size,
    )
    probabilities = divide(counts, counts.sum(axis=1, keepdims=True))
    decrement = found.kept.decrement
    return Fit(
        probabilities, pattern, decrement <= tolerance, jnp.array(True), decrement, found.steps
    )


def _design(n_rows: int, n_columns: int, dtype: jnp.dtype) -> Float[Array, "cell parameter"]:
    """From associations, row effects and column effects to the cells' logits."""
    of_rows = np.repeat(np.eye(n_rows), n_columns, axis=0)
    of_columns = np.tile(np.eye(n_columns), (n_rows, 1))
    return jnp.asarray(np.hstack([np.eye(n_rows * n_columns), of_rows, of_columns]), dtype)


def _prior_centre(
    key: PRNGKeyArray | None, is_live: Bool[Array, "row column"], tuning: Tuning
) -> Cells:
    """Independence, or for a bootstrap draw a random distance from it.

    Reweighting the groups alone would make a cell look certain where only the prior holds it.
    """
    if key is None:
        return jnp.zeros(is_live.size)
    # Neither empty categories nor the float type may change a cell's draw.
    noise = jax.random.normal(key, (is_live.size,), jnp.float32)[is_live.cumsum() - 1]
    return noise * is_live.ravel() * (tuning.affinity_sd + tuning.aversion_sd) / 2


def _dirichlet(logits: Cells, is_live: Bool[Array, " cell"], pseudo_counts: Cells) -> Expansion:
    """The log-likelihood of a few imagined members in each cell, which keeps cells off zero."""
    log_shares = jnp.where(is_live, jax.nn.log_softmax(logits, where=is_live), 0)
    shares, total = jnp.exp(log_shares) * is_live, pseudo_counts.sum()
    information = total * (jnp.diag(shares) - jnp.outer(shares, shares))
    return Expansion(pseudo_counts @ log_shares, pseudo_counts - total * shares, information)


def _two_piece_normal(parameters: Parameters, centre: Cells, tuning: Tuning) -> Expansion:
    """Real tables have a few cells far above independence, and none as far below it."""
    excess = parameters.at[: len(centre)].add(-centre)
    sd = jnp.where(excess > 0, tuning.affinity_sd, tuning.aversion_sd)
    precision = (sd**-2).astype(excess.dtype).at[len(centre) :].set(_MAIN_EFFECT_PRECISION)
    return Expansion(-precision @ excess**2 / 2, -precision * excess, jnp.diag(precision))


def _maximise(
    expand: Callable[[Parameters], Expansion], start: Parameters, tolerance: float
) -> newton.Search:
    """Fisher scoring, with a secant correction."""
    eps = jnp.finfo(start.dtype).eps

    def examine(best: newton.Search) -> newton.Trial:
        value, gradient, information = expand(best.next_point)
        change = best.kept.gradient - gradient
        direction, turn = factorise(information).solve(jnp.stack([gradient, change], axis=1)).T
        decrement = gradient @ direction
        # The last step's change in gradient shows how the true curvature differs from the
        # expected one. Correct the direction with it, as one BFGS update would.
        bend = change @ best.step
        along = divide(best.step @ gradient, bend)
        corrected = direction - along * turn
        corrected += best.step * (along - divide(change @ corrected, bend))
        # A point with no finite step is refused, unless it is the first. Then the search ends.
        is_finite = jnp.isfinite(decrement + value)
        return newton.Trial(
            loss=jnp.where(is_finite, -value, jnp.inf),
            rounding=jnp.where(is_finite, 100 * eps * jnp.abs(value), 0),
            step=corrected * jnp.minimum(1, _LONGEST_STEP / jnp.abs(corrected).max()),
            is_last=(decrement <= tolerance) | ~is_finite,
            kept=_Slope(gradient, decrement),
        )

    unknown = _Slope(jnp.zeros_like(start), jnp.array(jnp.inf, start.dtype))
    return newton.minimise(examine, start, _MOST_STEPS, unknown)
