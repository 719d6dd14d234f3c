"""Lipovetsky and Mandel's estimators: regressions of -ln(1 - S) on the causes, a row per cell."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcause.core import constrained
from jaxcause.core.blocks import sum_blocks
from jaxcause.core.device import jit
from jaxcause.core.noisy_or.likelihood import Fit, Mask, term_totals
from jaxcause.core.noisy_or.model import (
    CELL_BLOCK,
    Gram,
    PerCell,
    PerTerm,
    Presence,
    design,
    total_hazard,
)

Scalar = Float[Array, ""]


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


@jit
def weighted_gram(present: Presence, weights: PerCell) -> Gram:
    def block(present: Presence, weights: PerCell) -> Gram:
        terms = design(present, weights.dtype)
        return terms.T @ (terms * weights[:, None])

    return sum_blocks(block, (present, weights), weights != 0, CELL_BLOCK)


def restricted(gram: Gram, is_free: Mask) -> Gram:
    """The matrix with which a solve leaves the terms that are not free alone."""
    return jnp.where(is_free[:, None] & is_free[None], gram, jnp.eye(len(gram), dtype=gram.dtype))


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
    events, trials = 1.0 * events, 1.0 * trials  # Counts may come as integers.
    observed, used = cell_hazards(events, trials), (trials > 0).astype(events.dtype)
    gram = weighted_gram(present, used)
    is_free = jnp.diag(gram) > 0 if is_free is None else (jnp.diag(gram) > 0) & is_free
    gram, moment = restricted(gram, is_free), term_totals(present, observed) * is_free
    q = jnp.zeros((), events.dtype)
    if method == "constrained":
        hazards, _, is_converged, _ = constrained.solve(gram, moment)
    elif method == "ridge":
        (hazards, is_converged), q = _ridge(gram, moment, penalty)
    elif method == "factorial":
        hazards, is_converged = _factorial(moment, used.sum(), is_free)
    else:
        hazards = jnp.linalg.solve(gram, moment)
        is_converged = jnp.isfinite(hazards).all()
    hazards = jnp.where(is_free, hazards, 0)

    cells = used.sum()
    unexplained = used @ (observed - total_hazard(hazards, present)) ** 2
    unexplained /= used @ (observed - observed.sum() / cells) ** 2
    freedom = cells - is_free.sum()
    adjusted = jnp.where(freedom > 0, 1 - unexplained * (cells - 1) / freedom, jnp.nan)
    return Regression(hazards, is_converged, q, 1 - unexplained, adjusted)


@jit(static_argnames="binomial")
def ols_errors(
    present: Presence, events: PerCell, trials: PerCell, is_free: Mask, *, binomial: bool = True
) -> tuple[PerTerm, PerTerm]:
    """The unconstrained hazards and their standard errors.

    A cell's variance is that of its rate's logarithm, or else that of the residuals.
    """
    used = (trials > 0).astype(events.dtype)
    observed = cell_hazards(events, trials)
    bread = jnp.linalg.inv(restricted(weighted_gram(present, used), is_free)) * is_free[None]
    hazards = bread @ term_totals(present, observed)
    if binomial:
        variances = (events + 0.5) / (trials - events + 0.5) / (trials + 1)
    else:
        residuals = observed - total_hazard(hazards, present)
        variances = used @ residuals**2 / (used.sum() - is_free.sum())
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
