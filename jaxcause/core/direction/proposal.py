"""Importance-sampling proposals: fitting one to a posterior, and drawing from it."""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from jaxcause.core.gram import factorise

# A logistic of this scale is a little wider than a standard normal, and has heavier tails.
_LOGISTIC_SCALE = 0.6
# Where the draws for a vanishing error scale begin, in the coordinates of `error_scales`.
_PLATEAU_EDGE = 2.0


class Proposal(NamedTuple):
    """A normal approximation, with covariance `scale @ scale.T`."""

    centre: Float[Array, "*model unknown"]
    scale: Float[Array, "*model unknown unknown"]


class Plateau(NamedTuple):
    """A share of draws for each error scale near zero, and their spread.

    When the individual effects can explain a column alone, the likelihood levels off as h
    vanishes, and a wide prior puts mass there that a proposal around the mode would miss.
    """

    share: Float[Array, " 2"]
    sd: Float[Array, " 2"]


class Search(NamedTuple):
    """Newton's method in a trust region, which is `reach` standard deviations wide."""

    trial: Proposal
    best: Float[Array, " unknown"]
    best_value: Float[Array, ""]
    reach: Float[Array, ""]
    is_done: Bool[Array, ""]


def stencil(unknowns: int) -> NDArray:
    """Where `newton_step` needs the log density, in standard deviations from the trial's centre."""
    return _stencil(unknowns)[0]


def begin(start: Proposal, reach: Float[Array, ""]) -> Search:
    return Search(start, start.centre, reach - jnp.inf, reach, jnp.zeros((), bool))


def adapt(
    log_density: Callable[[Float[Array, " unknown"]], Float[Array, ""]], search: Search, rounds: int
) -> Proposal:
    """The whole search, for a density that is cheap."""
    offsets = jnp.asarray(stencil(len(search.best)), search.best.dtype)

    def step(state: tuple[int, Search]) -> tuple[int, Search]:
        taken, search = state
        values = jax.vmap(log_density)(search.trial.centre + offsets @ search.trial.scale.T)
        return taken + 1, newton_step(search, lax.optimization_barrier(values))

    _, last = lax.while_loop(lambda s: (s[0] < rounds) & ~s[1].is_done, step, (0, search))
    return last.trial


@jax.jit
def newton_step(search: Search, values: Float[Array, " point"]) -> Search:
    """Slope and curvature come from a quadratic through points a standard deviation away.

    That sees past the kinks of a Laplace likelihood, and needs nothing but values.
    """
    centre, scale = search.trial
    _, to_slope, to_curvature = (jnp.asarray(a, values.dtype) for a in _stencil(len(centre)))
    rises = jnp.fmax(values - values[0], -1e12)
    curvatures, axes = jnp.linalg.eigh(-to_curvature @ rises, symmetrize_input=False)
    root = (axes * lax.rsqrt(jnp.maximum(curvatures, 0.25))) @ axes.T
    move = root @ (to_slope @ rises)
    length = jnp.linalg.norm(move)
    scale = scale @ root
    ahead = Proposal(centre + scale @ move * jnp.minimum(1, search.reach / length), scale)
    is_done = (length < 1) & (curvatures[0] > 0.4) & (curvatures[-1] < 2.5)
    onward = Search(ahead, centre, values[0], 2 * search.reach, is_done)
    behind = Proposal(search.best + (centre - search.best) / 4, search.trial.scale)
    back = search._replace(trial=behind, reach=search.reach / 4)
    return jax.tree.map(partial(jnp.where, values[0] > search.best_value - 1), onward, back)


def triangular(proposal: Proposal) -> Proposal:
    """The same approximation with a lower-triangular scale, as `draw` needs."""
    return Proposal(proposal.centre, factorise(proposal.scale @ proposal.scale.T).lower)


def draw(
    proposal: Proposal, plateau: Plateau, uniforms: Float[Array, " unknown"]
) -> tuple[Float[Array, " unknown"], Float[Array, ""]]:
    """The draw that these uniforms stand for, and its log density. One coordinate at a time."""

    def next_coordinate(theta: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        j, column, share, sd, u = inputs
        centre, width = theta[j], _LOGISTIC_SCALE * column[j]
        value = jnp.where(
            u < share,
            _PLATEAU_EDGE + sd * jnp.log(u / share),
            centre + width * logit(_inside((u - share) / (1 - share))),
        )
        tail = jnp.exp(-jnp.abs(value - centre) / width)
        on_plateau = jnp.where(value < _PLATEAU_EDGE, jnp.exp((value - _PLATEAU_EDGE) / sd) / sd, 0)
        density = (1 - share) * tail / (1 + tail) ** 2 / width + share * on_plateau
        # The other unknowns respond to h squared, or theta^4, which can fall only to zero.
        floor = jnp.where(share > 0, -jnp.maximum(centre, 1) / 4, -jnp.inf)
        deviation = jnp.clip(jnp.maximum(value - centre, floor) / column[j], -4, 4)
        theta = jnp.where(positions == j, value, theta + column * deviation)
        return theta, jnp.log(density)

    positions = jnp.arange(len(uniforms))
    others = (0, len(uniforms) - 2)
    share, sd = jnp.pad(plateau.share, others), jnp.pad(plateau.sd, others, constant_values=1)
    theta, log_densities = lax.scan(
        next_coordinate, proposal.centre, (positions, proposal.scale.T, share, sd, uniforms)
    )
    return theta, log_densities.sum()


def lattice(count: int, shift: Float[Array, " dimension"]) -> Float[Array, "count dimension"]:
    """With a uniform shift, each point is uniform, and together they are evenly spread."""
    return _inside((jnp.asarray(_korobov(count, len(shift)), shift.dtype) + shift) % 1)


def _inside(u: Array) -> Array:
    return jnp.clip(u, 1e-6, 1 - 1e-6)


@cache
def _korobov(count: int, dimension: int) -> NDArray:
    """The lattice with the least worst-case error for smooth periodic functions, of those tried."""

    def points(multiplier: int) -> NDArray:
        generator = [pow(multiplier, power, count) for power in range(dimension)]
        return np.outer(np.arange(count), generator) % count / count

    def worst_error(multiplier: int) -> float:
        x = points(multiplier)
        return round(np.prod(1 + 6 * (x * x - x + 1 / 6), axis=1).mean(), 12)

    tried = sorted({1 + int(k * math.pi**9) % max(count // 2, 1) for k in range(128)})
    return points(min((k for k in [1, *tried] if math.gcd(k, count) == 1), key=worst_error))


@cache
def _stencil(dimension: int) -> tuple[NDArray, NDArray, NDArray]:
    """Points around the origin, and the maps from values there to the slope and the Hessian."""
    axes = np.eye(dimension)
    diagonals = [(a + b) / math.sqrt(2) for a, b in combinations(axes, 2)]
    outward = 1.2 * np.vstack([axes, *diagonals])
    points = np.vstack([np.zeros(dimension), outward, -outward])
    squares = (points[:, :, None] * points[:, None, :]).reshape(len(points), -1) / 2
    inverse = np.linalg.pinv(np.hstack([points, squares]))
    return points, inverse[:dimension], inverse[dimension:].reshape(dimension, dimension, -1)
