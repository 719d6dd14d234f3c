"""Taking out of the margins what the groups' covariates explain."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxcause.core.ecological.margins import Covariates, PerGroup, Rows, divide
from jaxcause.core.gram import Factor, factorise

Counts = Float[Array, "group category"]


def factorise_damped(gram: Float[Array, "term term"]) -> Factor:
    """With a trace of ridge, so that empty and repeated terms do no harm."""
    diagonal = jnp.diag(gram)
    return factorise(gram, diagonal=100 * jnp.finfo(gram.dtype).eps * diagonal + (diagonal == 0))


def adjust(
    counts: Counts, sizes: PerGroup, covariates: Covariates, weights: PerGroup
) -> tuple[Counts, PerGroup]:
    """The counts that each group would have at the average covariates, and its leverage.

    Shares are regressed on the covariates, with `weights` for each member.
    """
    mass = weights * sizes
    centred = _from_largest(covariates, sizes)
    centred -= divide(mass @ centred, mass.sum())[None]
    lower = factorise_damped((centred * mass[:, None]).T @ centred).lower
    basis = solve_triangular(lower, centred.T, lower=True)
    explained = basis.T @ (basis @ (counts * weights[:, None]))
    return counts - sizes[:, None] * explained, mass * (basis**2).sum(axis=0)


def regressors(rows: Rows, covariates: Covariates, times: PerGroup) -> Covariates:
    """Each group's sum over its members of the covariates, less their row's mean of them.

    Beside these, the coefficients of `rows` are still the rows' overall probabilities.
    """
    sizes = rows.sum(axis=1)
    covariates = _from_largest(covariates, sizes)
    means = divide((rows * times[:, None]).T @ covariates, (times @ rows)[:, None])
    return sizes[:, None] * covariates - rows @ means


def _from_largest(covariates: Covariates, sizes: PerGroup) -> Covariates:
    """Measured from the largest group's, so that a constant is exactly zero."""
    return (covariates - covariates[sizes.argmax()][None]) * (sizes > 0)[:, None]
