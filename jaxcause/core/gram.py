"""The one solver for Gram matrices, Hessians and other positive semi-definite systems."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float


class Factor(NamedTuple):
    """A Cholesky factor, with the identity in place of the terms that are not used."""

    lower: Float[Array, "term term"]
    is_used: Bool[Array, " term"] | None

    def solve(self, right: Float[Array, "term *side"]) -> Float[Array, "term *side"]:
        """Terms that are not used get zero."""
        return cho_solve((self.lower, True), self._on_used(right))

    def solve_leading(
        self, right: Float[Array, "term side"], is_leading: Bool[Array, "term run"]
    ) -> Float[Array, "term run side"]:
        """Solve on each of several runs of first terms, whose factors are corners of this one."""
        half = solve_triangular(self.lower, self._on_used(right), lower=True)
        halves = jnp.where(is_leading[..., None], half[:, None], 0)
        found = solve_triangular(self.lower, halves.reshape(len(half), -1), lower=True, trans="T")
        return found.reshape(halves.shape)

    def inverse(self) -> Float[Array, "term term"]:
        return self.solve(jnp.eye(len(self.lower), dtype=self.lower.dtype))

    def _on_used(self, right: Float[Array, "term *side"]) -> Float[Array, "term *side"]:
        if self.is_used is None:
            return right
        return jnp.where(self.is_used.reshape(-1, *[1] * (right.ndim - 1)), right, 0)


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
