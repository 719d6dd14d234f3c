"""Lipovetsky and Mandel's estimators: regressions of -ln(1 - S) on the causes, a row per cell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxcause.core import constrained
from jaxcause.core.checks import check_choice
from jaxcause.core.device import jit
from jaxcause.core.gram import factorise
from jaxcause.core.inputs import as_floats
from jaxcause.core.noisy_or.cells import (
    Gram,
    Mask,
    PerCell,
    PerTerm,
    Presence,
    Scalar,
    term_totals,
    weighted_gram,
)
from jaxcause.core.noisy_or.likelihood import Fit
from jaxcause.core.noisy_or.model import total_hazard

METHODS = ("ols", "ridge", "constrained", "factorial")


class Regression(NamedTuple):
    """A fit, ridge's q (else zero), and the share of the cells' variance that is explained."""

    hazards: PerTerm
    is_converged: Bool[Array, ""]
    penalty: Scalar
    r_squared: Scalar
    adjusted_r_squared: Scalar


def cell_hazards(events: PerCell, trials: PerCell) -> PerCell:
    """-ln(1 - S), zero for an empty cell. A rate of 1 has no logarithm, so loses half an event."""
    kept = jnp.where(events >= trials, trials - jnp.minimum(trials, 1) / 2, events)
    return -jnp.log1p(-kept / jnp.where(trials > 0, trials, 1))


@jit(static_argnames="method")
def fit_least_squares(
    present: Presence,
    events: PerCell,
    trials: PerCell,
    is_free: Mask | None = None,
    *,
    method: str = "ols",
    penalty: Scalar | float | None = None,
) -> Regression:
    """Fit by "ols" (6), "ridge" (7), "constrained" or "factorial". Cells without trials go.

    Ridge's `penalty` is by default the smallest that leaves no strength negative.
    """
    check_choice("method", method, METHODS)
    events, trials = as_floats(events, trials)
    observed, used = cell_hazards(events, trials), (trials > 0).astype(events.dtype)
    gram = weighted_gram(present, used)
    is_free = jnp.diag(gram) > 0 if is_free is None else (jnp.diag(gram) > 0) & (is_free != 0)
    gram = jnp.where(is_free[:, None] & is_free[None], gram, jnp.eye(len(gram), dtype=gram.dtype))
    moment = term_totals(present, observed) * is_free
    q = jnp.zeros((), events.dtype)
    if method == "constrained":
        found = constrained.solve(gram, moment)
        hazards, is_converged = found.x, found.is_converged
    elif method == "ridge":
        (hazards, is_converged), q = _ridge(gram, moment, penalty)
    elif method == "factorial":
        hazards, is_converged = _factorial(moment, used.sum(), is_free)
    else:
        hazards = factorise(gram).solve(moment)
        is_converged = jnp.isfinite(hazards).all()
    hazards = jnp.where(is_free, hazards, 0)

    cells = used.sum()
    unexplained = used @ (observed - total_hazard(hazards, present)) ** 2
    unexplained /= used @ (observed - observed.sum() / cells) ** 2
    freedom = cells - is_free.sum()
    adjusted = jnp.where(freedom > 0, 1 - unexplained * (cells - 1) / freedom, jnp.nan)
    return Regression(hazards, is_converged, q, 1 - unexplained, adjusted)


@jit
def ols_errors(
    present: Presence,
    events: PerCell,
    trials: PerCell,
    is_free: Mask,
    *,
    binomial: Bool[ArrayLike, ""] = True,
) -> tuple[PerTerm, PerTerm]:
    """The unconstrained hazards and their standard errors.

    A cell's variance is that of its rate's logarithm, or else that of the residuals.
    """
    (events, trials), is_free = as_floats(events, trials), is_free != 0
    observed, used = cell_hazards(events, trials), (trials > 0).astype(events.dtype)
    bread = factorise(weighted_gram(present, used), is_free).inverse()
    hazards = bread @ term_totals(present, observed)
    scatter = used @ (observed - total_hazard(hazards, present)) ** 2 / (used.sum() - is_free.sum())
    variances = jnp.where(
        binomial, (events + 0.5) / (trials - events + 0.5) / (trials + 1), scatter
    )
    meat = weighted_gram(present, used * variances)
    return hazards, jnp.sqrt(jnp.sum(bread @ meat * bread, axis=1))


def _factorial(moment: PerTerm, cells: Scalar, is_free: Mask) -> Fit:
    """Appendix A: least squares without a solve, which holds if all 2^K cells are there."""
    mean = moment[0] / cells
    slopes = (4 * moment[1:] / cells - 2 * mean) * is_free[1:]
    return Fit(jnp.append(mean - slopes.sum() / 2, slopes), cells == 2.0 ** is_free[1:].sum())


def _ridge(gram: Gram, moment: PerTerm, penalty: Scalar | float | None) -> tuple[Fit, Scalar]:
    values, vectors = jnp.linalg.eigh(gram)
    turned = moment @ vectors

    def hazards_at(q: Scalar) -> PerTerm:
        return vectors @ (turned / (values + q))

    if penalty is not None:
        q = jnp.asarray(penalty, gram.dtype)
        return Fit(hazards_at(q), jnp.array(True)), q

    def is_enough(q: Scalar) -> Bool[Array, ""]:
        hazards = hazards_at(q)
        return jnp.all(hazards >= -100 * jnp.finfo(gram.dtype).eps * jnp.abs(hazards).max())

    def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (ends[0] + ends[1]) / 2
        is_above = is_enough(middle)
        return jnp.where(is_above, ends[0], middle), jnp.where(is_above, middle, ends[1])

    # Signs can change more than once along the path, so a grid finds the first crossing.
    grid = jnp.pad(values.max() * jnp.logspace(-8, 4, 240, dtype=gram.dtype), (1, 0))
    passes = jax.vmap(is_enough)(grid)
    first = jnp.argmax(passes)
    _, q = jax.lax.fori_loop(0, 50, halve, (grid[jnp.maximum(first - 1, 0)], grid[first]))
    return Fit(jnp.maximum(hazards_at(q), 0), passes.any()), q
