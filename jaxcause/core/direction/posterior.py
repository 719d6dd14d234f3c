"""Each model's posterior density in its unknowns, and the search for its bulk."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.blocks import map_blocks
from jaxcause.core.device import block_size
from jaxcause.core.direction import parameters, proposal
from jaxcause.core.direction.grid import NO_ARROW, Grid, Layout
from jaxcause.core.direction.likelihood import log_likelihood, normal_log_likelihood
from jaxcause.core.direction.parameters import COEFFICIENT, Prior
from jaxcause.core.direction.proposal import Plateau, Proposal, Search
from jaxcause.core.direction.records import take
from jaxcause.core.direction.rows import Moments, Rows

_SPIKY_ROWS = 8


class Posteriors(NamedTuple):
    """All that the densities depend on, but for the rows."""

    grid: Grid
    prior: Prior
    moments: Moments

    def log_density(
        self,
        models: Int[Array, " batch"],
        theta: Float[Array, "batch unknown"],
        rows: Rows,
        block: int,
    ) -> Float[Array, " batch"]:
        def one(layout: Layout, theta: Array) -> tuple[parameters.Structure, Float[Array, ""]]:
            implied = parameters.structure(theta, layout, self.moments)
            return implied, parameters.log_prior(theta, layout, self.moments, self.prior)

        def laws(table: Any, index: Array) -> Any:
            return jax.tree.map(lambda part: jnp.moveaxis(part[index], 0, -1), table)

        # Otherwise XLA works the draws out again for each thing that depends on them.
        models, theta = lax.optimization_barrier((models, theta))
        layout, errors, effect = take(self.grid.models, models)
        implied, log_prior = jax.vmap(one, out_axes=-1)(take(self.grid.layouts, layout), theta)
        errors, effect = laws(self.grid.errors, errors), laws(self.grid.effects.mixture, effect)
        return log_prior + log_likelihood(implied, errors, effect, rows, block)

    def plateau(self, model: Int[Array, ""]) -> Plateau:
        width = self._plateau_width(self._c(model))
        return Plateau(width / 2, jnp.sqrt(self.prior.max_c) * self.moments.scale / 2)

    def normal_proposals(self, unknowns: int) -> tuple[Proposal, Float[Array, " model"]]:
        """Each model's posterior if everything were normal, which costs nothing a row, and the
        logarithm of its volume."""

        def log_density(layout: Layout, theta: Float[Array, " unknown"]) -> Float[Array, ""]:
            implied = parameters.structure(theta, layout, self.moments)
            log_prior = parameters.log_prior(theta, layout, self.moments, self.prior)
            log_prior += self._tether(layout.c, theta)
            return log_prior + normal_log_likelihood(implied, self.moments.size)

        def fit(layout: Layout) -> tuple[Proposal, Float[Array, ""]]:
            search = self.begin(_moment_solution(self.moments, unknowns, layout))
            fitted = proposal.adapt(partial(log_density, layout), search, 100)
            widths = jnp.diag(proposal.triangular(fitted).scale)
            return fitted, jnp.log(widths * (2 * jnp.pi) ** 0.5).sum()

        size = searches_at_once(len(self.grid.layouts.rho), unknowns)
        return take(map_blocks(fit, self.grid.layouts, size), self.grid.models.layout)

    def begin(self, start: Proposal) -> Search:
        return proposal.begin(start, 1 + 0.2 * jnp.sqrt(self.moments.size))

    def climb(
        self,
        model: Int[Array, ""],
        search: Search,
        start: Proposal,
        values: Float[Array, " point"],
        is_last: Bool[Array, ""],
    ) -> Search:
        """A step from the values on the stencil. A finished search's trial can be drawn from."""
        offsets = jnp.asarray(proposal.stencil(len(search.best)), values.dtype)
        theta = search.trial.centre + offsets @ search.trial.scale.T
        search = proposal.newton_step(search, values + self._tether(self._c(model), theta))
        fitted, is_done = search.trial, search.is_done | is_last
        if self.grid.errors.exact is not None:
            # A sharp peak puts a spike at each row. With few rows the search settles on one of
            # them, so some of the start's width is kept.
            kept = start.scale * jnp.sqrt(_SPIKY_ROWS / self.moments.size)
            fitted = fitted._replace(scale=jnp.hstack([fitted.scale, kept]))
        scale = jnp.where(is_done, proposal.triangular(fitted).scale, search.trial.scale)
        return search._replace(trial=Proposal(fitted.centre, scale), is_done=is_done)

    def _c(self, model: Int[Array, ""]) -> Float[Array, " 2"]:
        return self.grid.layouts.c[self.grid.models.layout[model]]

    def _plateau_width(self, c: Float[Array, " 2"]) -> Float[Array, " 2"]:
        """From 0, for a prior no wider than the page's default, towards 1."""
        prior_sd = jnp.sqrt(self.prior.max_c) * self.moments.scale
        return jnp.maximum(1 - 1 / prior_sd, 0) * (c > 0) * self.prior.is_log_normal

    def _tether(self, c: Array, theta: Float[Array, "*batch unknown"]) -> Float[Array, "*batch"]:
        """Keeps the search off a plateau, where no quadratic fits. Other draws cover that."""
        log_h, _ = parameters.error_scales(theta[..., :2])
        return -(jnp.minimum(log_h, 0) ** 2) @ self._plateau_width(c) / 2


def searches_at_once(count: int, unknowns: int) -> int:
    """On a CPU, few enough that LAPACK does not split their factorisations over threads."""
    return block_size(count, 8 * unknowns**3, cpu=4096 // unknowns**3)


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
