"""Least squares under bounds and linear equalities, from the Gram matrix.

    minimise  x' gram x / 2 - moment' x    subject to  equalities x = targets,  lower <= x <= upper

An active-set method finds the exact solution. Under bounds alone, a step may meet many at once.
Under equalities it seldom can, so projected gradient steps first guess which bounds hold.
The equalities enter through an augmented Lagrangian, so they may be redundant, and each solve is
slightly damped, so the Gram matrix may be singular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcause.core.device import jit
from jaxcause.core.gram import factorise
from jaxcause.core.inputs import as_floats

Vector = Float[Array, " variable"]

_PROJECTED_STEPS = 20


class Solution(NamedTuple):
    """The minimiser, and the largest relative violation of its optimality (KKT) conditions.

    `is_converged` is false for a problem that is infeasible or unbounded.
    """

    x: Vector
    kkt_residual: Float[Array, ""]
    is_converged: Bool[Array, ""]
    steps: Int[Array, ""]


class _Problem(NamedTuple):
    gram: Float[Array, "variable variable"]
    moment: Vector
    equalities: Float[Array, "equality variable"]
    targets: Float[Array, " equality"]
    lower: Vector
    upper: Vector

    def violation(self, x: Vector) -> Float[Array, " equality"]:
        return self.equalities @ x - self.targets

    def gradient(self, x: Vector, multipliers: Float[Array, " equality"]) -> Vector:
        return self.gram @ x - self.moment + multipliers @ self.equalities

    def curvature(self, penalty: float) -> Float[Array, "variable variable"]:
        return self.gram + penalty * self.equalities.T @ self.equalities


class _Iterate(NamedTuple):
    x: Vector
    multipliers: Float[Array, " equality"]
    is_held: Bool[Array, " variable"]
    kkt_residual: Float[Array, ""]
    is_converged: Bool[Array, ""]
    steps: Int[Array, ""]


@jit
def solve(
    gram: Float[Array, "variable variable"],
    moment: Vector,
    *,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = jnp.inf,
    equalities: Float[Array, "equality variable"] | None = None,
    targets: Float[Array, " equality"] | None = None,
    start: Vector | None = None,
) -> Solution:
    """Solve the quadratic programme. Equal bounds fix a variable; `start` need not be feasible."""
    if (equalities is None) != (targets is None):
        raise ValueError("equalities and targets must be given together.")
    gram, moment, equalities, targets, start = as_floats(gram, moment, equalities, targets, start)
    if equalities is None or targets is None:
        equalities, targets = jnp.zeros((0, len(moment)), gram.dtype), jnp.zeros(0, gram.dtype)
    lower, upper = (jnp.full_like(moment, bound) for bound in (lower, upper))

    # Unit curvature and unit equalities: without them, small categories stall the iteration.
    diagonal = jnp.diag(gram)
    largest = jnp.where(diagonal.max() > 0, diagonal.max(), 1)
    scale = jnp.sqrt(jnp.where(diagonal > 1e-14 * largest, diagonal, largest))
    equalities = equalities / scale[None]
    lengths = jnp.linalg.norm(equalities, axis=1)
    lengths = jnp.where(lengths > 0, lengths, 1)
    problem = _Problem(
        gram / jnp.outer(scale, scale),
        moment / scale,
        equalities / lengths[:, None],
        targets / lengths,
        lower * scale,
        upper * scale,
    )
    guess = jnp.clip(0 if start is None else start, lower, upper) * scale
    found = _active_set(problem, _projected_steps(problem, guess) if len(targets) else guess)
    x = jnp.where(found.x >= problem.upper, upper, jnp.clip(found.x / scale, lower, upper))
    x = jnp.where(found.x <= problem.lower, lower, x)
    return Solution(x, found.kkt_residual, found.is_converged, found.steps)


def _projected_steps(problem: _Problem, start: Vector) -> Vector:
    """Nesterov steps inside the bounds, with the equalities as a mild penalty."""
    curvature = problem.curvature(1.0)
    pull = problem.moment + problem.targets @ problem.equalities
    # Gershgorin's bound on the largest eigenvalue makes the step safe.
    steepest = jnp.maximum(jnp.abs(curvature).sum(axis=1).max(), 1)
    optimizer = optax.sgd(1.0, momentum=0.8, nesterov=True)

    def step(_: int, carry: tuple[Vector, optax.OptState]) -> tuple[Vector, optax.OptState]:
        x, state = carry
        update, state = optimizer.update((curvature @ x - pull) / steepest, state)
        return optax.projections.projection_box(x + update, problem.lower, problem.upper), state

    return jax.lax.fori_loop(0, _PROJECTED_STEPS, step, (start, optimizer.init(start)))[0]


def _active_set(problem: _Problem, start: Vector) -> _Iterate:
    """Newton steps on the variables that no bound holds, until the KKT conditions are met."""
    _, moment, _, targets, lower, upper = problem
    eps = float(jnp.finfo(start.dtype).eps)
    penalty, tolerance = eps ** (-1 / 3), eps**0.6
    curvature = problem.curvature(penalty)
    damping = jnp.full_like(start, 20 * eps * jnp.maximum(jnp.diag(curvature).max(), 1))
    data_size = jnp.abs(jnp.concatenate([moment, targets, jnp.clip(0, lower, upper)])).max()

    def step(now: _Iterate) -> _Iterate:
        gradient = problem.gradient(now.x, now.multipliers + penalty * problem.violation(now.x))
        direction = -factorise(curvature, ~now.is_held, damping).solve(gradient)
        x, is_stopped = _advance(problem, now.x, direction, gradient, curvature)

        violation = problem.violation(x)
        multipliers = now.multipliers + penalty * violation
        gradient = problem.gradient(x, multipliers)
        is_blocked = jnp.where(gradient > 0, x <= lower, x >= upper)
        # The cap keeps an x that runs off to infinity from excusing its own residual.
        size = jnp.clip(jnp.abs(x).max(), data_size, 1e3 * data_size) + jnp.finfo(x.dtype).tiny
        slope = jnp.where(is_blocked, 0, jnp.abs(gradient)) / size
        residual = jnp.concatenate([slope, jnp.abs(violation) / size]).max()

        is_face_minimum = ~is_stopped.any()
        is_released = is_face_minimum & now.is_held & (slope > tolerance)
        return _Iterate(
            x,
            jnp.where(is_face_minimum & ~is_released.any(), multipliers, now.multipliers),
            (now.is_held | is_stopped) & ~is_released,
            residual,
            is_face_minimum & (residual <= tolerance),
            now.steps + 1,
        )

    # Which way a variable is pulled cannot be told until the equalities' multipliers are known.
    pull = jnp.zeros_like(start) if len(targets) else problem.gram @ start - moment
    first = _Iterate(
        start,
        jnp.zeros_like(targets),
        ((start <= lower) & (pull >= 0)) | ((start >= upper) & (pull <= 0)),
        jnp.array(jnp.inf, start.dtype),
        jnp.array(False),
        jnp.array(0),
    )
    most_steps = 100 + 10 * len(start)
    return jax.lax.while_loop(lambda now: ~now.is_converged & (now.steps < most_steps), step, first)


def _advance(
    problem: _Problem,
    x: Vector,
    direction: Vector,
    gradient: Vector,
    curvature: Float[Array, "variable variable"],
) -> tuple[Vector, Bool[Array, " variable"]]:
    """Stop at the first bound or project the whole step, whichever is lower; mark what stopped."""
    bound = jnp.where(direction > 0, problem.upper, problem.lower)
    room = jnp.where(direction != 0, (bound - x) / jnp.where(direction != 0, direction, 1), jnp.inf)
    lengths = jnp.stack([jnp.minimum(room.min(), 1), jnp.ones((), x.dtype)])[:, None]
    is_stopped = (room[None] <= lengths) & (room[None] < 1)
    inside = jnp.clip(x[None] + lengths * direction[None], problem.lower[None], problem.upper[None])
    candidates = jnp.where(is_stopped, bound[None], inside)
    moves = candidates - x[None]
    best = jnp.argmin(jnp.sum(moves * (gradient[None] + moves @ curvature / 2), axis=1))
    return candidates[best], is_stopped[best]
