"""The marginal likelihood straight from the model's definition, in NumPy and SciPy.

It shares nothing with the package but the library's table of shapes. Unknowns are drawn from the
prior, and each row's individual effects from their own law, so it only works for a few rows.
"""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from jaxcause.core.direction.shapes import SHAPES

EFFECT_DRAWS = 12


def log_evidence(
    data, model, *, standardize=True, fix_mu_zero=True, prior_scale="log_normal", max_c=1.0, df=8
):
    """`model` is a row of `models()`. Also gives the posterior mean of the coefficient."""
    rng = np.random.default_rng(0)
    x = data.to_numpy()
    units = x.std(axis=0) if standardize else np.ones(2)
    x = (x - x.mean(axis=0) * standardize) / units
    prior_sd = np.sqrt(max_c) * x.std(axis=0)
    z = stats.norm.ppf(stats.qmc.Sobol(5, seed=rng).random_base2(15))
    h = z[:, :2] * prior_sd
    h = np.exp(h) if prior_scale == "log_normal" else np.abs(h)
    residuals = x - (0 if fix_mu_zero else 1) * (z[:, None, 3:] * prior_sd)
    b = np.zeros(len(z))
    if model["cause"] is not None:
        cause = list(data).index(model["cause"])
        b = z[:, 2] * prior_sd[1 - cause]
        residuals[..., 1 - cause] -= b[:, None] * x[:, cause]
        b = b * units[1 - cause] / units[cause]

    shape = (EFFECT_DRAWS, len(z), len(x))
    if model["individual"] == "common_cause":
        loading = np.sqrt(np.abs(z[:, 2:3]))
        hidden = loading * _from_library(rng, model["common_shape"], shape)
        effects = [hidden, np.sign(z[:, 2:3]) * hidden]
    else:
        u, v = _round_effects(rng, model, df, shape)
        sd, rho = np.sqrt([model["c1"], model["c2"]]) * x.std(axis=0), model["rho"]
        effects = [sd[0] * u, sd[1] * (rho * u + np.sqrt(1 - rho**2) * v)]
    density = 1.0
    for j in range(2):
        errors = (residuals[..., j] - effects[j]) / h[:, j, None]
        density = density * _error_density(errors, model, j) / h[:, j, None]
    with np.errstate(divide="ignore"):
        log_weights = np.log(density.mean(axis=0)).sum(axis=1)
    total = logsumexp(log_weights)
    return total - np.log(len(z)), np.exp(log_weights - total) @ b


def _round_effects(rng, model, df, shape):
    normals = rng.normal(size=(2, *shape))
    if model["individual"] == "t":
        return normals * np.sqrt((df - 2) / rng.chisquare(df, shape))
    if model["individual"] == "gauss":
        return normals
    # The radius of the density exp(-r^(2 beta) / 2), by inverting its distribution function.
    radii = np.geomspace(1e-3, 1e5, 4000)
    mass = radii**2 * np.exp(-(radii ** (2 * model["beta_individual"])) / 2)
    mass /= mass.sum()
    radius = np.interp(rng.random(shape), mass.cumsum(), radii) * np.sqrt(2 / (mass @ radii**2))
    return normals / np.hypot(*normals) * radius


def _from_library(rng, name, shape):
    weight, mean, variance = SHAPES[name]
    component = rng.choice(3, shape, p=weight)
    return rng.normal(mean[component], np.sqrt(variance[component]))


def _error_density(errors, model, j):
    if "noise1" in model:
        return sum(
            weight * np.exp(-0.5 * (errors - mean) ** 2 / variance) / np.sqrt(2 * np.pi * variance)
            for weight, mean, variance in zip(*SHAPES[model[f"noise{j + 1}"]], strict=True)
        )
    power = 2 * model["beta_noise"]
    law = stats.gennorm(power)
    return law.std() * law.pdf(0) * np.exp(-(np.abs(errors * law.std()) ** power))
