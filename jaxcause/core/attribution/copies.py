"""Rows that stand for many identical ones, whose copies are shared out among the folds."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

Copies = Float[Array, " row"]

_EXACT_COPIES = 16


def in_turn(copies: Copies, order: Int[Array, " row"], parts: int) -> Float[Array, "part row"]:
    """Deal the copies one by one, taking the rows in this order."""
    spare = (copies % parts).astype(jnp.int32)
    start = jnp.zeros_like(spare).at[order].set(jnp.cumsum(spare[order])) - spare
    has_spare = (jnp.arange(parts, dtype=jnp.int32)[:, None] - start[None]) % parts < spare[None]
    return (copies // parts)[None] + has_spare


def at_random(
    key: PRNGKeyArray, copies: Copies, rank: Int[Array, " row"], shares: Sequence[float]
) -> Float[Array, "part row"]:
    """Send each copy to a part with these chances. A row's rank, not its place, sets its draws."""

    def draw(left: Copies, step: tuple[Array, Array]) -> tuple[Copies, Copies]:
        uniform = jax.random.uniform(step[0], copies.shape, jnp.float32, 1e-7)
        taken = _binomial(uniform[rank].astype(copies.dtype), left, step[1])
        return left - taken, taken

    chances = [share / sum(shares[at:]) for at, share in enumerate(shares[:-1])]
    steps = jax.random.split(key, len(chances)), jnp.array(chances, copies.dtype)
    left, taken = jax.lax.scan(draw, copies, steps)
    return jnp.concatenate([taken, left[None]])


def subdivided(copies: Copies, spare: int) -> tuple[Int[Array, " piece"], Float[Array, " piece"]]:
    """Cut large rows into about `spare` more pieces: each piece's row, and its copies.

    A learner that holds rows out, or wants several in a leaf, knows nothing of copies.
    """
    pieces = jnp.minimum(copies, 1 + jnp.floor(spare * copies / copies.sum())).astype(jnp.int32)
    ends, piece = jnp.cumsum(pieces), jnp.arange(len(copies) + spare, dtype=jnp.int32)
    row = jnp.minimum(jnp.searchsorted(ends, piece, side="right"), len(copies) - 1)
    each, rest = jnp.divmod(copies[row], jnp.maximum(pieces[row], 1))
    return row, jnp.where(piece < ends[-1], each + (ends[row] - piece <= rest), 0)


def _binomial(uniform: Copies, trials: Copies, chance: Float[Array, ""]) -> Copies:
    """The inverse CDF: exact for few trials, and else the normal's. JAX's own is far slower."""
    few = jnp.minimum(trials, _EXACT_COPIES)
    mass, below, exact = (1 - chance) ** few, 0 * few, 0 * few
    for count in range(_EXACT_COPIES):
        below += mass
        exact += uniform > below
        mass *= (few - count) * (chance / (1 - chance) / (count + 1))
    normal = jnp.round(trials * chance + jnp.sqrt(trials * chance * (1 - chance)) * ndtri(uniform))
    return jnp.clip(jnp.where(trials <= _EXACT_COPIES, exact, normal), 0, trials)
