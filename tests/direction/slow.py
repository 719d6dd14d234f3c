"""The marginal likelihood straight from the model's definition, in NumPy and SciPy.

It shares nothing with the package but the library's table of shapes. Unknowns are drawn from the
prior, and each row's individual effects are averaged over draws, so it only works for a few rows.
"""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from jaxcause.core.direction.shapes import SHAPES

EFFECT_DRAWS = 24
RADII = np.geomspace(1e-3, 1e4, 2000)


def log_evidence(
    data, model, *, standardize=True, fix_mu_zero=True, prior_scale="log_normal", max_c=1.0, df=8
):
    """`model` is a row of `models()`. Also gives the posterior mean of the coefficient."""
    rng = np.random.default_rng(0)
    x = data.to_numpy()
    units = x.std(axis=0) if standardize else np.ones(2)
    x = (x - x.mean(axis=0) * standardize) / units
    prior_sd = np.sqrt(max_c) * x.std(axis=0)
    z = stats.norm.ppf(stats.qmc.Sobol(5, seed=rng).random_base2(14))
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
    density = 1.0
    if model["individual"] == "common_cause":
        loading = np.sqrt(np.abs(z[:, 2:3]))
        hidden = loading * _from_library(rng, model["common_shape"], shape)
        effects = [hidden, np.sign(z[:, 2:3]) * hidden]
    else:
        sd, rho = np.sqrt([model["c1"], model["c2"]]) * x.std(axis=0), model["rho"]
        radial = _radial_density(model, df)
        if sd.all():
            effects, density = _weighted_effects(rng, radial, sd, rho, residuals, h, shape)
        else:
            angle = rng.uniform(0, 2 * np.pi, shape)
            radius = np.interp(rng.random(shape), np.cumsum(_ring_mass(radial)), RADII)
            effects = [one * radius * np.cos(angle) for one in sd]
    for j in range(2):
        errors = (residuals[..., j] - effects[j]) / h[:, j, None]
        density = density * _error_density(errors, model, j) / h[:, j, None]
    with np.errstate(divide="ignore"):
        log_weights = np.log(density.mean(axis=0)).sum(axis=1)
    total = logsumexp(log_weights)
    return total - np.log(len(z)), np.exp(log_weights - total) @ b


def unconfounded_log_evidence(data, cause, beta):
    """With c1 = c2 = 0 and the default priors, by dense sums over b and log h."""
    standard = (data - data.mean()) / data.std(ddof=0)
    x, y = standard.pop(cause).to_numpy(), standard.to_numpy().ravel()
    law = stats.gennorm(2 * beta)
    b, log_h = np.linspace(-5, 5, 4001), np.linspace(-5, 5, 201)

    def over_scales(residuals):
        inverse_width = law.std() / np.exp(log_h)
        total = (np.abs(residuals) ** (2 * beta)).sum(axis=-1, keepdims=True)
        terms = len(x) * np.log(law.pdf(0) * inverse_width) - total * inverse_width ** (2 * beta)
        return logsumexp(terms, axis=-1, b=stats.norm.pdf(log_h) * (log_h[1] - log_h[0]))

    given_b = over_scales(y - b[:, None] * x)
    return over_scales(x) + logsumexp(given_b, b=stats.norm.pdf(b) * (b[1] - b[0]))


def _radial_density(model, df):
    """The effects' density at RADII from the centre, for unit variance."""
    if model["individual"] == "t":
        return (1 + RADII**2 / (df - 2)) ** (-df / 2 - 1) * df / (df - 2) / (2 * np.pi)
    beta = model["beta_individual"] if model["individual"] == "gg" else 1
    mass = _ring_mass(np.exp(-(RADII ** (2 * beta)) / 2))
    stretch = np.sqrt(mass @ RADII**2 / mass.sum() / 2)
    density = np.exp(-((RADII * stretch) ** (2 * beta)) / 2)
    return density / _ring_mass(density).sum()


def _ring_mass(density):
    return 2 * np.pi * RADII * density * np.gradient(RADII)


def _weighted_effects(rng, radial, sd, rho, residuals, h, shape):
    """Half of the draws lie near the residual, which alone can explain it when an error is tiny."""
    effects, proposal = [], 1.0
    for j in range(2):
        near, width = residuals[..., j], h[:, j, None] / 2
        spread = rng.standard_cauchy(shape)
        m = np.where(rng.random(shape) < 0.5, near + width * spread, sd[j] / 2 * spread)
        proposal = proposal * (_cauchy(m - near, width) + _cauchy(m, sd[j] / 2)) / 2
        effects.append(m)
    u, v = effects[0] / sd[0], effects[1] / sd[1]
    radius = np.sqrt((u * u - 2 * rho * u * v + v * v) / (1 - rho**2))
    return effects, np.interp(radius, RADII, radial) / sd.prod() / np.sqrt(1 - rho**2) / proposal


def _cauchy(x, width):
    return width / np.pi / (width**2 + x * x)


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
