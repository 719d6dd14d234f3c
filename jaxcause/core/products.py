"""Linear and quadratic terms. Each is the product of two factors: the constant, or a column."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


class Products(NamedTuple):
    """Term `j` is `factor[left[j]] * factor[right[j]]`. Factor 0 is 1, and the columns follow."""

    left: Int[np.ndarray | Array, " term"]
    right: Int[np.ndarray | Array, " term"]

    def expand(self, columns: Float[Array, "row column"]) -> Float[Array, "term row"]:
        factors = jnp.concatenate([jnp.ones((1, len(columns)), columns.dtype), columns.T])
        return factors[self.left] * factors[self.right]


def polynomial(width: int, degree: int) -> Products:
    """The constant (degree 0), the columns (1), and their squares and pairwise products (2)."""
    if degree == 2:
        return Products(*np.triu_indices(1 + width))
    right = np.arange(1 + degree * width)
    return Products(0 * right, right)
