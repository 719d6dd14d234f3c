"""Ridge regressions from Gram matrices. An infinite penalty leaves a term out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcause.core.attribution.basis import Basis, Kind
from jaxcause.core.attribution.rows import Rows
from jaxcause.core.blocks import map_blocks
from jaxcause.core.device import block_size, jit
from jaxcause.core.gram import Factor, factorise


def with_targets(
    basis: Basis, columns: Float[Array, "row column"], targets: Float[Array, "row target"]
) -> Float[Array, "entry row"]:
    """The features, then the targets: a target is then one more linear combination of entries."""
    return jnp.concatenate([basis.products.expand(columns), targets.T])


def part_grams(
    basis: Basis,
    columns: Float[Array, "row column"],
    targets: Float[Array, "row target"],
    rows: Rows,
) -> Float[Array, "part 2 entry entry"]:
    """The weighted Gram matrix of each part of each sample, in one visit to the rows."""

    def gram(columns: Array, targets: Array, weights: Array) -> Array:
        entries = with_targets(basis, columns, targets)
        return (entries * weights[None]) @ entries.T

    size = len(basis.kind) + targets.shape[1]
    zeros = jnp.zeros((rows.trains.shape[1], 2, size, size), columns.dtype)
    tiles = tuple(map(rows.tiled, (columns, targets, rows.weights)))
    return rows.sum_tiles(gram, tiles, 3 * size, zeros, by_group=True)


def damped_factor(
    basis: Basis,
    matrix: Float[Array, "term term"],
    penalty: Float[Array, " term"],
    mass: Float[Array, ""],
) -> Factor:
    """The factor of `matrix + diag(penalty)`, plus a trace of damping that makes it invertible.

    Among solutions that fit alike (collinear columns, empty cells) damping picks the smallest,
    whatever the order of the labels. It is stronger on products than on main effects, so that an
    empty cell is predicted from its row and its column.
    """
    eps = jnp.finfo(matrix.dtype).eps
    strength = jnp.where(basis.kind <= Kind.MAIN, eps**0.65, eps**0.55).astype(matrix.dtype)
    damping = strength * jnp.maximum(jnp.diag(matrix), mass)
    return factorise(matrix, jnp.isfinite(penalty), penalty + damping)


@jit(static_argnames="is_penalised")
def fit_projections(
    basis: Basis,
    penalties: Float[Array, "block term"],
    columns: Float[Array, "row column"],
    targets: Float[Array, "row target"],
    rows: Rows,
    is_penalised: bool = False,
    mask: Float[Array, " row"] | None = None,
) -> Float[Array, "block fold 2 entry entry"]:
    """Every nested regression as a matrix: coefficients of a target in, those of its fit out.

    With a `mask`, what is fitted is the target times the mask.
    """

    def trained(rows: Rows) -> Float[Array, "fold 2 entry entry"]:
        return jnp.tensordot(rows.trains, part_grams(basis, columns, targets, rows), 1)

    grams = trained(rows)
    moments = grams if mask is None else trained(rows._replace(weights=rows.weights * mask))
    (blocks, terms), entries = penalties.shape, grams.shape[-1]
    penalties, flat = penalties.astype(grams.dtype), grams.reshape(-1, entries, entries)

    def project(task: Array) -> Array:
        penalty, gram = penalties[task // len(flat)], flat[task % len(flat), :terms]
        moment = moments.reshape(flat.shape)[task % len(flat), :terms]
        factor = damped_factor(basis, gram[:, :terms], penalty, gram[0, 0])

        def refine(_: int, fitted: Array) -> Array:
            return fitted + factor.solve(moment - gram[:, :terms] @ fitted)

        if is_penalised:
            return factor.solve(moment)
        return jax.lax.fori_loop(0, 3, refine, jnp.zeros_like(gram))  # That undoes the damping.

    tasks = jnp.arange(blocks * len(flat))
    fitted = map_blocks(project, tasks, block_size(len(tasks), 4 * entries**2, cpu=1))
    return jnp.pad(fitted, ((0, 0), (0, entries - terms), (0, 0))).reshape(blocks, *grams.shape)
