"""Design 1: two causes, a curved outcome, and a change in every mechanism."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import NDArray

from jaxcause.core.attribution import Sample
from jaxcause.core.attribution.games import shapley_game

ROWS = 1000
METHODS = ("regression", "reweighting", "robust")
GAME = shapley_game(3)
QUANTITIES = (
    *("theta_" + "".join(map(str, coalition)) for coalition in GAME.coalitions[1:-1]),
    *(f"shapley_{player}" for player in (1, 2, 3)),
)

# Each mechanism's parameter in the old sample and in the new.
_SPREAD, _SLOPE, _CURVATURE = (1.0, 1.1), (0.5, 0.2), (0.25, -0.25)


def draw_samples(key: PRNGKeyArray, rows: int = ROWS) -> tuple[Sample, Sample]:
    def sample(noise: Array, t: int) -> Sample:
        x1 = 1 + _SPREAD[t] * noise[0]
        x2 = _SLOPE[t] * x1 + noise[1]
        y = x1 + x2 + 0.25 * x1**2 + _CURVATURE[t] * x2**2 + noise[2]
        return Sample(jnp.stack([x1, x2], axis=1), y)

    noise = jax.random.normal(key, (2, 3, rows))
    return sample(noise[0], 0), sample(noise[1], 1)


def quantities(means: Float[Array, " coalition"]) -> Float[Array, " quantity"]:
    """From the means of `GAME.coalitions` to the values that `QUANTITIES` names."""
    return jnp.concatenate([means[1:-1], jnp.asarray(GAME.contrasts, means.dtype) @ means])


def true_quantities() -> NDArray[np.float64]:
    parameters = zip((_SPREAD, _SLOPE, _CURVATURE), GAME.coalitions.T, strict=True)
    spread, slope, curvature = (np.take(values, source) for values, source in parameters)
    square = 1 + spread**2
    means = 1 + slope + 0.25 * square + curvature * (slope**2 * square + 1)
    return np.concatenate([means[1:-1], GAME.contrasts @ means])
