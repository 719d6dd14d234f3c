"""Whether two columns are plainly not related by any linear model."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcause.core.device import jit
from jaxcause.core.direction.rows import whiten

_DEGREE = 4


@jit
def is_curved(pair: Float[Array, "row 2"], weights: Float[Array, " row"]) -> Bool[Array, ""]:
    """True if a line's residuals depend on the regressor either way round, or a curve explains
    far more than the line does.

    Curvature one way round is no evidence: a linear model with errors that are not normal has it
    in reverse. The bounds are wide, since confounders bring some in both directions.
    """

    def shares(ordered: Float[Array, "row 2"]) -> tuple[Array, Array]:
        """What a curve explains: of the residuals or their size, and of the whole column."""
        ((cause, residual), _), moments = whiten(ordered, weights, True)
        # Powers of a bounded function, so that one far point cannot have a curve to itself.
        basis = jnp.vstack([cause, jnp.tanh(cause / 2) ** jnp.arange(_DEGREE + 1)[:, None]])
        size = jnp.abs(residual)
        targets = jnp.stack([residual, size - weights @ size / moments.size], axis=1)
        weighted = basis * weights
        moment = weighted @ targets
        explained = moment * (jnp.linalg.pinv(weighted @ basis.T, hermitian=True) @ moment)
        share = explained.sum(axis=0) / (weights @ targets**2)
        return share.max(), share[0] * moments.mixing[1, 1] ** 2

    of_residuals, of_column = jax.vmap(shares)(jnp.stack([pair, pair[:, ::-1]]))
    chance = 15 / weights.sum()
    return (of_residuals.min() > 0.2 + chance) | (of_column.max() > 0.4 + chance)
