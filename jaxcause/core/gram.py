"""The one solver for Gram matrices, Hessians and other positive semi-definite systems."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float


class Factor(NamedTuple):
    """A Cholesky factor, with the identity in place of the terms that are not used."""

    lower: Float[Array, "term term"]
    is_used: Bool[Array, " term"] | None

    def solve(self, right: Float[Array, "term *side"]) -> Float[Array, "term *side"]:
        """Terms that are not used get zero."""
        if self.is_used is not None:
            right = jnp.where(self.is_used.reshape(-1, *[1] * (right.ndim - 1)), right, 0)
        return cho_solve((self.lower, True), right)

    def inverse(self) -> Float[Array, "term term"]:
        return self.solve(jnp.eye(len(self.lower), dtype=self.lower.dtype))


def factorise(
    gram: Float[Array, "term term"],
    is_used: Bool[Array, " term"] | None = None,
    diagonal: Float[Array, " term"] | None = None,
) -> Factor:
    """Factorise `gram` on the terms that are used, after adding `diagonal` to it.

    The diagonal is a penalty, or the trace of damping that makes a singular matrix invertible.
    """
    if diagonal is not None:
        gram = gram + jnp.diag(diagonal)
    if is_used is not None:
        identity = jnp.eye(len(gram), dtype=gram.dtype)
        gram = jnp.where(is_used[:, None] & is_used[None], gram, identity)
    return Factor(jax.lax.linalg.cholesky(gram, symmetrize_input=False), is_used)
