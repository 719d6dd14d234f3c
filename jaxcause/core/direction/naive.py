"""The page's estimator: draw every unknown from its prior, and average the likelihood.

With more than a few dozen rows one draw outweighs all the others, so the result is too low and
changes with the seed. It is here for comparison.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcause.core.blocks import map_blocks
from jaxcause.core.device import block_size, jit
from jaxcause.core.direction import parameters
from jaxcause.core.direction.evidence import Evidence, Fit, decide, in_callers_units
from jaxcause.core.direction.grid import Effect, Error, Grid, Models
from jaxcause.core.direction.likelihood import log_peak
from jaxcause.core.direction.parameters import COEFFICIENT, DEFAULT_PRIOR, Prior, Structure
from jaxcause.core.direction.records import as_dtype, take
from jaxcause.core.direction.rows import Rows, whiten
from jaxcause.core.inputs import as_floats

PAGE_DRAWS = 10_000
# The draws are split into this many independent groups, whose spread gives the error.
_GROUPS = 16
# A chunk of draws has its own key, so this is part of the estimator and the same on every device.
_CHUNK_CELLS = 2**17


@jit(static_argnames=("draws", "fix_mu_zero"))
def fit_naive(
    key: PRNGKeyArray,
    pair: Float[Array, "row 2"],
    weights: Float[Array, " row"],
    grid: Grid,
    prior: Prior = DEFAULT_PRIOR,
    *,
    standardize: Bool[Array, ""] | bool = True,
    by_max: Bool[Array, ""] | bool = False,
    fix_mu_zero: bool = True,
    draws: int = PAGE_DRAWS,
) -> Fit:
    """As `fit_adaptive`, but `weights` are 1, or 0 for padding. `draws` is rounded up to fill
    equal chunks."""
    pair, weights = as_floats(pair, weights)
    grid, prior = as_dtype((grid, prior), pair.dtype)
    rows, moments = whiten(pair, weights, standardize)
    chunks = _GROUPS * -(-draws // (_GROUPS * max(_CHUNK_CELLS // len(weights), 1)))
    size = -(-draws // chunks)

    def run_chunk(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        keys = jax.random.split(key, 3)
        normals = jax.random.normal(keys[0], (size, 3 if fix_mu_zero else 5), jnp.float32)
        noise = jax.random.gumbel(keys[1], (size,), jnp.float32)
        effects = lax.map(partial(_unit_effects, keys[2], (size, len(weights))), grid.effects)

        def run_model(model: Models) -> tuple[Array, Array, Array]:
            layout, errors = take(grid.layouts, model.layout), take(grid.errors, model.errors)

            def weigh(normals: Array, effect: Array) -> tuple[Array, Array]:
                theta = parameters.from_normals(normals.astype(pair.dtype), layout, moments, prior)
                implied = parameters.structure(theta, layout, moments)
                return theta[COEFFICIENT], _log_likelihood(implied, errors, effect, rows)

            b, log_weights = jax.vmap(weigh, (0, 1))(normals, effects[model.effect])
            # One coefficient, picked in proportion to its weight, stands for the chunk.
            picked = b[jnp.argmax(log_weights + noise)]
            return jax.nn.logsumexp(log_weights), jax.nn.logsumexp(2 * log_weights), picked

        cells = size * len(weights)
        batch = block_size(len(grid.prior), 4 * cells, cpu=max(_CHUNK_CELLS // cells, 1))
        return map_blocks(run_model, grid.models, batch)

    log_sums, log_squares, b = lax.map(run_chunk, jax.random.split(key, chunks))
    log_total = jax.nn.logsumexp(log_sums, axis=0)
    evidence = Evidence(
        log_total - jnp.log(chunks * size),
        _mc_error(jax.nn.logsumexp(log_sums.reshape(-1, _GROUPS, len(grid.prior)), axis=0)),
        jnp.exp(2 * log_total - jax.nn.logsumexp(log_squares, axis=0)),
    )
    verdict = decide(evidence.log_evidence, grid, by_max)
    mass = verdict.support * jax.nn.softmax(log_sums, axis=0)
    return in_callers_units(evidence, verdict, b.ravel(), mass.ravel(), moments)


def _mc_error(log_sums: Float[Array, "group model"]) -> Float[Array, " model"]:
    """The groups' spread, divided only by the root of the number of groups that count.

    The usual formula cannot exceed 1, however wrong the estimate is.
    """
    effective_groups = 1 / jnp.sum(jax.nn.softmax(log_sums, axis=0) ** 2, axis=0)
    return log_sums.std(axis=0, ddof=1) / jnp.sqrt(effective_groups)


def _unit_effects(key: PRNGKeyArray, shape: tuple[int, int], law: Effect) -> Array:
    """Pairs of uncorrelated effects of unit variance, from the law itself and not its nodes."""
    (weight, mean, variance), family, parameter = as_dtype(law, jnp.float32)
    key, other = jax.random.split(key)
    normals = jax.random.normal(key, (2, *shape), jnp.float32)

    def student() -> Array:
        chi2 = jax.random.chisquare(other, parameter, shape, jnp.float32)
        return normals * jnp.sqrt((parameter - 2) / chi2)

    def generalised_gaussian() -> Array:
        order = 1 / parameter
        log_square = order * jax.random.loggamma(other, order, shape, jnp.float32)
        square = 2 * jnp.exp(log_square + gammaln(order) - gammaln(2 * order))
        return normals * jnp.sqrt(square / jnp.sum(normals**2, axis=0))

    def common_cause() -> Array:
        component = jax.random.choice(other, len(weight), shape, p=weight)
        return mean[component] + jnp.sqrt(variance[component]) * normals

    return lax.switch(family, [lambda: normals, student, generalised_gaussian, common_cause])


def _log_likelihood(
    model: Structure, errors: Error, effects: Float[Array, "2 row"], rows: Rows
) -> Float[Array, ""]:
    """The density of the errors that are left, in single precision like the adaptive one's."""
    model, errors, points = as_dtype((model, errors, rows.points), jnp.float32)
    correlated = (effects[0], model.rho * effects[0] + jnp.sqrt(1 - model.rho**2) * effects[1])
    log_density = jnp.zeros_like(points[0])
    for j, (a, b, c) in enumerate(model.residuals):
        error = a * points[0] + b * points[1] + c - model.effect_sd[j] * correlated[j]
        sd, law = model.error_sd[j], take(errors, j)
        if law.exact is not None:
            log_density += log_peak(error, sd, law.exact)
        else:
            weight, mean, variance = (part[:, None] for part in law.mixture)
            parts = norm.logpdf(error, sd * mean, sd * jnp.sqrt(variance))
            log_density += jax.nn.logsumexp(jnp.log(weight) + parts, axis=0)
    return jnp.sum(rows.weights * jnp.maximum(log_density, -1e12))
