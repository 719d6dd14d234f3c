"""Ridge regressions from Gram matrices. An infinite penalty leaves a term out."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxcause.core.attribution.basis import Basis, Kind, expand
from jaxcause.core.attribution.rows import Rows
from jaxcause.core.device import jit


def with_targets(
    basis: Basis, columns: Float[Array, "row column"], targets: Float[Array, "row target"]
) -> Float[Array, "entry row"]:
    """The features, then the targets: a target is then one more linear combination of entries."""
    return jnp.concatenate([expand(basis, columns), targets.T])


def part_grams(
    basis: Basis,
    columns: Float[Array, "row column"],
    targets: Float[Array, "row target"],
    rows: Rows,
) -> Float[Array, "part 2 entry entry"]:
    """The weighted Gram matrix of each part of each sample, in one visit to the rows."""

    def add(grams: Array, tile: tuple[Array, ...]) -> tuple[Array, None]:
        columns, targets, weights, sample, part = tile
        entries = with_targets(basis, columns, targets)
        return grams.at[part, sample].add((entries * weights[None]) @ entries.T), None

    size = len(basis.left) + targets.shape[1]
    empty = jnp.zeros((rows.trains.shape[1], 2, size, size), columns.dtype)
    tiles = (*map(rows.tiled, (columns, targets, rows.weights)), rows.sample, rows.part)
    return jax.lax.scan(add, empty, tiles)[0]


def damped_solver(
    basis: Basis,
    matrix: Float[Array, "term term"],
    penalty: Float[Array, " term"],
    mass: Float[Array, ""],
) -> Callable[[Float[Array, "term rhs"]], Float[Array, "term rhs"]]:
    """Solves with `matrix + diag(penalty)`, plus a trace of damping that makes it invertible.

    Among solutions that fit alike (collinear columns, empty cells) damping picks the smallest,
    whatever the order of the labels. It is stronger on products than on main effects, so that an
    empty cell is predicted from its row and its column.
    """
    is_used = jnp.isfinite(penalty)
    eps = jnp.finfo(matrix.dtype).eps
    strength = jnp.where(basis.kind <= Kind.MAIN, eps**0.65, eps**0.55).astype(matrix.dtype)
    damping = strength * jnp.maximum(jnp.diag(matrix), mass)
    system = jnp.where(is_used[:, None] & is_used[None], matrix, 0)
    system += jnp.diag(jnp.where(is_used, penalty + damping, 1))
    factor = jax.lax.linalg.cholesky(system, symmetrize_input=False)
    return lambda rhs: cho_solve((factor, True), jnp.where(is_used[:, None], rhs, 0))


def project(
    basis: Basis,
    gram: Float[Array, "entry entry"],
    penalty: Float[Array, " term"],
    combinations: Float[Array, "entry rhs"],
    refinements: int = 2,
) -> Float[Array, "entry rhs"]:
    """Regress linear combinations of the entries on the terms. Refinement undoes the damping."""
    terms = len(penalty)
    solve = damped_solver(basis, gram[:terms, :terms], penalty, gram[0, 0])
    ridge = jnp.where(jnp.isfinite(penalty), penalty, 0)[:, None]

    def refine(_: int, fitted: Array) -> Array:
        slack = gram[:terms] @ (combinations - fitted) - ridge * fitted[:terms]
        return fitted.at[:terms].add(solve(slack))

    return jax.lax.fori_loop(0, 1 + refinements, refine, jnp.zeros_like(combinations))


@jit
def fit_projections(
    basis: Basis,
    penalties: Float[Array, "block term"],
    columns: Float[Array, "row column"],
    targets: Float[Array, "row target"],
    rows: Rows,
) -> Float[Array, "block fold 2 entry entry"]:
    """Every nested regression as a matrix: coefficients of a target in, those of its fit out."""
    grams = jnp.tensordot(rows.trains, part_grams(basis, columns, targets, rows), 1)
    identity = jnp.eye(grams.shape[-1], dtype=grams.dtype)

    def level(penalty: Array) -> Array:
        return jax.vmap(jax.vmap(lambda gram: project(basis, gram, penalty, identity)))(grams)

    return jax.lax.map(level, penalties.astype(grams.dtype))
