"""Each model's posterior density in its unknowns, evaluated in batches."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcause.core.direction import parameters
from jaxcause.core.direction.grid import NO_ARROW, Grid, Layout
from jaxcause.core.direction.likelihood import BLOCK_ROWS, log_likelihood, normal_log_likelihood
from jaxcause.core.direction.parameters import COEFFICIENT, Prior
from jaxcause.core.direction.proposal import Plateau, Proposal, adapt, stencil_size, triangular
from jaxcause.core.direction.records import map_in_batches, take
from jaxcause.core.direction.rows import Moments, Rows

# Row densities held at once: few enough to stay in a core's cache.
_BATCH_CELLS = 2**17
_SPIKY_ROWS = 8


class Posteriors(NamedTuple):
    """All that the densities depend on. Every batch has one size, so XLA compiles it once."""

    grid: Grid
    prior: Prior
    moments: Moments
    rows: Rows

    def batch_size(self, unknowns: int) -> int:
        """How many models' stencils make a batch."""
        rows = min(max(len(self.rows.weights), 64), BLOCK_ROWS)
        return min(_BATCH_CELLS // (rows * stencil_size(unknowns)), len(self.grid.prior))

    def log_density(
        self, models: Int[Array, " batch"], theta: Float[Array, "batch unknown"]
    ) -> Float[Array, " batch"]:
        return _log_density(self, models, theta)

    def plateau(self, model: Int[Array, ""]) -> Plateau:
        width = self._plateau_width(self.grid.layouts.c[self.grid.models.layout[model]])
        return Plateau(width / 2, jnp.sqrt(self.prior.max_c) * self.moments.scale / 2)

    def normal_proposals(self, unknowns: int) -> Proposal:
        """Each model's posterior if everything were normal, which costs nothing a row."""

        def log_density(layout: Layout, theta: Float[Array, " unknown"]) -> Float[Array, ""]:
            implied = parameters.structure(theta, layout, self.moments)
            log_prior = parameters.log_prior(theta, layout, self.moments, self.prior)
            log_prior += self._tether(layout.c, theta)
            return log_prior + normal_log_likelihood(implied, self.moments.size)

        def fit(batch: Int[Array, " batch"]) -> Proposal:
            layouts = take(self.grid.layouts, batch)
            starts = jax.vmap(partial(_moment_solution, self.moments, unknowns))(layouts)
            of_points = partial(jax.vmap(jax.vmap(log_density, (None, 0))), layouts)
            return adapt(of_points, starts, 100, self._reach())

        fitted = map_in_batches(fit, len(self.grid.layouts.rho), self.batch_size(unknowns))
        return take(fitted, self.grid.models.layout)

    def fit_proposals(
        self, models: Int[Array, " model"], starts: Proposal, rounds: int
    ) -> Proposal:
        unknowns = starts.centre.shape[1]

        def fit(batch: Int[Array, " batch"]) -> Proposal:
            def of_points(theta: Float[Array, "batch point unknown"]) -> Array:
                repeated = jnp.repeat(models[batch], theta.shape[1])
                values = self.log_density(repeated, theta.reshape(-1, unknowns))
                c = self.grid.layouts.c[self.grid.models.layout[models[batch]]]
                return values.reshape(len(batch), -1) + self._tether(c[:, None], theta)

            start = take(starts, batch)
            fitted = adapt(of_points, start, rounds, self._reach())
            if self.grid.errors.exact is None:
                return triangular(fitted)
            # A sharp peak puts a spike at each row. With few rows the search settles on one of
            # them, so some of the start's width is kept.
            kept = start.scale * jnp.sqrt(_SPIKY_ROWS / self.moments.size)
            return triangular(fitted._replace(scale=jnp.concatenate([fitted.scale, kept], axis=2)))

        return map_in_batches(fit, len(models), self.batch_size(unknowns))

    def _plateau_width(self, c: Float[Array, "*batch 2"]) -> Float[Array, "*batch 2"]:
        """From 0, for a prior no wider than the page's default, towards 1."""
        prior_sd = jnp.sqrt(self.prior.max_c) * self.moments.scale
        return jnp.maximum(1 - 1 / prior_sd, 0) * (c > 0) * self.prior.is_log_normal

    def _tether(self, c: Array, theta: Float[Array, "*batch unknown"]) -> Float[Array, "*batch"]:
        """Keeps the search off a plateau, where no quadratic fits. Other draws cover that."""
        log_h, _ = parameters.error_scales(theta[..., :2])
        return -jnp.sum(self._plateau_width(c) * jnp.minimum(log_h, 0) ** 2, axis=-1) / 2

    def _reach(self) -> Float[Array, ""]:
        return 1 + 0.2 * jnp.sqrt(self.moments.size)


@jax.jit
def _log_density(
    posteriors: Posteriors, models: Int[Array, " batch"], theta: Float[Array, "batch unknown"]
) -> Float[Array, " batch"]:
    grid, prior, moments, rows = posteriors

    def one(layout: Layout, theta: Array) -> tuple[parameters.Structure, Float[Array, ""]]:
        implied = parameters.structure(theta, layout, moments)
        return implied, parameters.log_prior(theta, layout, moments, prior)

    def laws(table: Any, index: Array) -> Any:
        return jax.tree.map(lambda part: jnp.moveaxis(part[index], 0, -1), table)

    # The barriers keep callers from being fused in, so that they share the compiled kernels.
    models, theta = lax.optimization_barrier((models, theta))
    layout, errors, effect = take(grid.models, models)
    implied, log_prior = jax.vmap(one, out_axes=-1)(take(grid.layouts, layout), theta)
    errors, effect = laws(grid.errors, errors), laws(grid.effects.mixture, effect)
    return lax.optimization_barrier(log_prior + log_likelihood(implied, errors, effect, rows))


def _moment_solution(moments: Moments, unknowns: int, layout: Layout) -> Proposal:
    """The unknowns that match the second moments, as nearly as they can, and a rough spread."""
    mean = moments.centre * (unknowns == 3)
    second = moments.mixing @ moments.mixing.T + jnp.outer(mean, mean)
    cause = jnp.minimum(layout.answer, 1)
    b = (second[0, 1] - layout.rho * jnp.sqrt(layout.c.prod())) / second[cause, cause]
    has_arrow = layout.answer != NO_ARROW
    b = jnp.where(has_arrow, b, layout.has_common_cause * moments.mixing[1, 0])
    theta = jnp.zeros(unknowns, b.dtype).at[COEFFICIENT].set(b)
    implied = parameters.structure(theta, layout, moments)
    variance = jnp.sum(implied.residuals**2, axis=1)
    h = jnp.sqrt(jnp.maximum(variance - implied.effect_sd**2, variance / 10))
    theta = theta.at[:2].set(parameters.from_error_scales(h))
    b_spread = jnp.sqrt(variance[1 - cause] / second[cause, cause])
    spread = jnp.concatenate([jnp.maximum(theta[:2], 1) / 2, b_spread[None], jnp.sqrt(variance)])
    return Proposal(theta, jnp.diag(spread[:unknowns] / jnp.sqrt(moments.size)))
