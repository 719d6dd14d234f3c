"""Fitting a model to blocks of rows.

`blocks` is read once for each pass, and never needs to be held. Every step is a jitted pure
function, so the same code runs eagerly over a file and traced over arrays.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcause.core.device import jit
from jaxcause.core.effects import design as sums
from jaxcause.core.effects import newton
from jaxcause.core.effects.basis import Basis, is_ill_conditioned, orthonormal_basis
from jaxcause.core.effects.covariance import Optimum, optimum, uncertainty
from jaxcause.core.effects.design import Block, Maps, Square, each_outcome
from jaxcause.core.effects.families import GAUSSIAN, Family
from jaxcause.core.effects.shrinkage import (
    Lasso,
    Mask,
    Penalty,
    Prior,
    Ridge,
    Shrinkage,
    best_amount,
    penalty_of,
    solve_on,
)

PerOutcome = Float[Array, " outcome"]


class Survey(NamedTuple):
    """What the first pass gathers: all that least squares needs for its coefficients."""

    moments: sums.Moments
    guesses: Float[Array, "outcome cell feature"]
    num_rows: Float[Array, ""]


class Fit(NamedTuple):
    """A fitted model in the coordinates of `basis`, where rounding does least harm.

    A vector is identified if it is orthogonal to the columns of `unseen`, the directions about
    which the data are silent, and of `diverging`, those in which separated data have no optimum.
    """

    basis: Basis
    maps: Maps
    coefficients: Float[Array, "outcome column"]
    covariance: Float[Array, "outcome column column"]
    information: Float[Array, "outcome column column"]
    unseen: Square
    diverging: Float[Array, "outcome column column"] | None
    is_redundant: Mask
    dispersion: PerOutcome
    residual_dof: PerOutcome
    num_exact_rows: PerOutcome
    is_converged: Bool[Array, " outcome"]
    is_separated: Bool[Array, " outcome"]
    strength: PerOutcome | None = None


class Start(NamedTuple):
    basis: Basis
    maps: Maps
    unseen: Square
    is_redundant: Mask
    is_ill_conditioned: Bool[Array, ""]
    is_finite: Bool[Array, " outcome"]
    is_separated: Bool[Array, " outcome"]
    no_penalty: Penalty
    least_squares: Optimum


def survey(blocks: Iterable[Block], num_cells: int, family: Family = GAUSSIAN) -> Survey:
    return newton.total(_survey_block(block, num_cells, family) for block in blocks)


@jit
def first_fit(found: Survey, maps: Maps, is_free: Mask | None = None) -> Start:
    """A basis, and one least-squares solve for all outcomes on its free columns."""
    is_free = jnp.ones(maps.shape[-1], bool) if is_free is None else is_free
    basis = orthonormal_basis(found.moments, maps, is_free)
    maps = maps @ basis.matrix
    information = sums.gram(found.moments, maps)
    targets = sums.column_sums(found.guesses, maps)
    coefficients = solve_on(basis.is_kept & is_free, information, targets.T).T
    zeros = jnp.zeros_like(coefficients)
    best = jax.vmap(optimum, (0, None, None, None, None))(
        coefficients, information, Penalty(zeros[0], zeros[0]), maps, basis.is_kept
    )
    is_finite = jnp.isfinite(coefficients).all(1)
    return Start(
        basis,
        maps,
        jnp.diag(~basis.is_kept).astype(maps.dtype),
        ~basis.is_kept,
        is_ill_conditioned(found.moments),
        is_finite,
        jnp.zeros_like(is_finite),
        Penalty(zeros, zeros),
        best,
    )


def fit_blocks(
    blocks: Iterable[Block],
    maps: Maps,
    found: Survey,
    start: Start,
    *,
    family: Family = GAUSSIAN,
    cov: str = "HC1",
    num_clusters: int | None = None,
    shrinkage: Shrinkage | None = None,
    loop: newton.Loop = jax.lax.while_loop,
) -> Fit:
    """Finish the fit that `survey` and `first_fit` began.

    Under a `Prior` the covariance is the posterior's, whatever `cov` says, with the dispersion
    fixed at its estimate from the fit without a prior.
    """

    def solve(start: Start, penalty: Penalty | None, cov: str, num_clusters: int | None) -> Fit:
        best, diverging = start.least_squares, None
        is_converged, is_separated = start.is_finite, start.is_separated
        if penalty is not None or family != GAUSSIAN:
            penalty, is_kept = penalty or start.no_penalty, start.basis.is_kept
            state = newton.search(
                blocks, start.maps, best.coefficients, penalty, is_kept, family, loop
            )
            best, diverging = _conclude(state, penalty, start.maps, is_kept)
            is_converged, is_separated = state.is_converged, state.is_separated
        noise = uncertainty(blocks, start.maps, best, found.num_rows, family, cov, num_clusters)
        return Fit(
            basis=start.basis,
            maps=start.maps,
            coefficients=best.coefficients,
            information=best.information,
            unseen=start.unseen,
            diverging=diverging,
            is_redundant=start.is_redundant,
            is_converged=is_converged,
            is_separated=is_separated,
            **noise._asdict(),
        )

    if shrinkage is None:
        return solve(start, None, cov, num_clusters)
    is_prior = isinstance(shrinkage, Prior)
    needs_plain = (
        family.has_dispersion if isinstance(shrinkage, Prior) else shrinkage.strength is None
    )
    plain = solve(start, None, "classical", None) if needs_plain else None
    start, penalty, strength = _shrunken_start(found, maps, start, shrinkage, plain)
    if not is_prior:
        return solve(start, penalty, cov, num_clusters)._replace(strength=strength)
    fit = solve(start, penalty, "classical", None)
    return _posterior(fit, penalty, fit.dispersion if plain is None else plain.dispersion)


@jit
def given_fit(start: Start, coefficients: Array, covariance: Square, is_deficient: bool) -> Fit:
    """Coefficients from elsewhere, in the basis of the rows that they will be averaged over.

    With `is_deficient` they were fitted to these very rows, and are no better identified.
    """
    basis, best = start.basis, start.least_squares
    unknown = jnp.full(1, jnp.nan, coefficients.dtype)
    return Fit(
        basis=basis._replace(is_kept=jnp.ones_like(basis.is_kept)),
        maps=start.maps,
        coefficients=(basis.inverse @ coefficients)[None],
        covariance=(basis.inverse @ covariance @ basis.inverse.T)[None],
        information=best.information,
        unseen=start.unseen * is_deficient,
        diverging=None,
        is_redundant=start.is_redundant & is_deficient,
        dispersion=unknown,
        residual_dof=unknown,
        num_exact_rows=unknown,
        is_converged=start.is_finite,
        is_separated=start.is_separated,
    )


@jit(static_argnames=("num_cells", "family"))
def _survey_block(block: Block, num_cells: int, family: Family) -> Survey:
    weights = block.weights * block.counts

    def guess_sums(outcome: Array) -> Array:
        guess = family.first_guess(outcome, block.counts) - block.offset
        return sums.cell_sums(block.design, weights * guess, num_cells)

    return Survey(
        sums.cell_moments(block.design, weights, num_cells),
        jax.vmap(guess_sums)(block.outcome),
        jnp.where(block.weights > 0, block.counts, 0).sum(),
    )


@jit
def _conclude(
    state: newton.Search, penalty: Penalty, maps: Maps, is_kept: Mask
) -> tuple[Optimum, Square]:
    def for_outcome(state: newton.Search, penalty: Penalty) -> tuple[Optimum, Square]:
        best = optimum(state.coefficients, state.information, penalty, maps, is_kept)
        return best, newton.diverging_directions(state, penalty, is_kept)

    return each_outcome(for_outcome, state, penalty)


@jit
def _shrunken_start(
    found: Survey, maps: Maps, usual: Start, shrinkage: Shrinkage, plain: Fit | None
) -> tuple[Start, Penalty, PerOutcome]:
    """The basis in which the penalty acts on single coefficients, and the penalty in it."""
    start = first_fit(found, maps, shrinkage.is_free)._replace(is_redundant=usual.is_redundant)
    basis, weight = start.basis, found.moments[:, 0, 0].sum()
    amounts = jnp.ones(len(found.guesses), maps.dtype)
    if isinstance(shrinkage, Prior):
        is_kept = basis.is_kept | ~shrinkage.is_free
        start = start._replace(
            basis=basis._replace(is_kept=is_kept), unseen=start.unseen * ~is_kept[None]
        )
        amounts = amounts if plain is None else plain.dispersion
    else:
        # A penalty identifies nothing, unless columns outnumber rows and nothing else could.
        unseen = basis.inverse @ usual.basis.matrix @ usual.unseen
        lengths = jnp.linalg.norm(unseen, axis=0, keepdims=True)
        is_wide = usual.basis.is_kept.sum() >= found.num_rows
        unseen = jnp.where(is_wide, start.unseen, unseen / jnp.maximum(lengths, 1))
        start = start._replace(unseen=unseen)
        if plain is None:
            amounts *= weight * jnp.asarray(shrinkage.strength, maps.dtype)
        else:
            amounts = _amounts_by_aic(shrinkage, basis, plain)
    return start, jax.vmap(partial(penalty_of, shrinkage, basis))(amounts), amounts / weight


def _amounts_by_aic(shrinkage: Ridge | Lasso, basis: Basis, plain: Fit) -> PerOutcome:
    """From the loss's expansion about the plain fit; NaN where there is no such fit."""
    to_plain = plain.basis.inverse @ basis.matrix

    def for_outcome(information: Square, coefficients: Array, dispersion: Array) -> Array:
        pulled = to_plain.T @ information
        return best_amount(shrinkage, basis, pulled @ to_plain, pulled @ coefficients, dispersion)

    amounts = each_outcome(for_outcome, plain.information, plain.coefficients, plain.dispersion)
    return jnp.where(plain.is_converged & (plain.residual_dof > 0), amounts, jnp.nan)


@jit
def _posterior(fit: Fit, penalty: Penalty, dispersion: PerOutcome) -> Fit:
    """Exact for least squares, and Laplace's approximation otherwise."""
    finish = partial(optimum, maps=fit.maps, is_kept=fit.basis.is_kept)
    best = each_outcome(finish, fit.coefficients, fit.information, penalty)
    return fit._replace(covariance=dispersion[:, None, None] * best.bread, dispersion=dispersion)
