"""The entry point: check the arguments, fit, and label the result."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcause.core.effects import Prior, Settings
from jaxcause.core.effects.covariance import Clusters
from jaxcause.core.effects.diagnostics import diagnose
from jaxcause.core.effects.fitting import fit_blocks
from jaxcause.effects.blocks import Blocks, Layout
from jaxcause.effects.diagnostics import check_census, check_fit
from jaxcause.effects.factors import Evaluator
from jaxcause.effects.fitted import Fitted, encode, usable_rows
from jaxcause.effects.formula import read_formula
from jaxcause.effects.model import EffectsModel, model_of
from jaxcause.effects.observations import Roles
from jaxcause.effects.rows import Source
from jaxcause.errors import InputError, Notes
from jaxcause.options import check_number, input_errors, listing, suggestion
from jaxcause.tables.columns import as_names


def fit_effects(
    formula: str,
    data: Any,
    treatment: Any,
    *,
    control: Any = None,
    family: str = "gaussian",
    link: str | None = None,
    cov: str | None = None,
    cluster: Any = None,
    weights: Any = None,
    counts: Any = None,
    trials: Any = None,
    variance: Any = None,
    offset: Any = None,
    exposure: Any = None,
    penalty: str | None = None,
    strength: float | None = None,
    prior: float | Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
    level: float = 0.95,
    missing: str = "drop",
) -> EffectsModel:
    """Fit a regression, from which any effect of its treatment can be asked.

    Args:
        formula: A formulaic formula, as in "y ~ arm * (age + C(region))", or "y1 + y2 ~ ..." for
            several outcomes. It is run as Python code, so it must come from someone you trust.
        data: A pandas, polars or pyarrow table; or, to fit in constant memory, tables that can be
            read more than once: a list, a function that returns an iterator, or `read_chunks`.
        treatment: The column of arms or doses.
        control: By default the arm with a control's name, such as "placebo", or else the first.
        family: "gaussian", "binomial", "poisson" or "gamma".
        link: "probit" in place of the binomial's "logit". Poisson and gamma use "log".
        cov: "HC1" (the default), "classical", "HC0", "HC2" or "HC3".
        cluster: The column of units whose rows may be correlated.
        weights: Precision or survey weights. They weight the fit and the averages.
        counts: Each row stands for this many identical rows.
        trials: The outcome counts events in this many trials, each an observation of 0 or 1.
        variance: With `counts`, the outcome is a cell's mean and this its sample variance.
        offset: A column that is added to the linear predictor.
        exposure: A column whose logarithm is added to it, for the log link.
        penalty: "ridge" or "lasso", on all terms but the intercept and the treatment's own.
        strength: The penalty's weight against the mean loss. By default it is chosen by AIC.
        prior: A normal prior: one standard deviation for every term but the intercept, with mean
            zero; or `{term: sd or (mean, sd)}`, flat elsewhere. Errors are then the posterior's.
        context: Functions and constants of your own that the formula uses.
        level: The default coverage of the intervals.
        missing: "drop" rows with a blank in a used column, with a warning, or "raise".
    """
    options: dict[str, Any] = {"family": family, "link": link, "cov": cov, "level": level}
    with input_errors():
        any_prior = 1 if isinstance(prior, Mapping) else prior  # The terms are not known yet.
        settings = Settings(**options, penalty=penalty, strength=strength, prior=any_prior)
        chosen, cov = settings.distribution, settings.covariance(cluster is not None)
        if exposure is not None:
            settings.check_exposure()
    notes = Notes()
    source = Source(data)
    parsed = read_formula(formula, source.header.columns, context or {})
    variances = tuple(as_names(variance, "variance"))
    if variances and (
        counts is None or trials is not None or len(variances) != len(parsed.outcomes)
    ):
        raise InputError("variance= needs counts=, no trials=, and one column for each outcome.")
    roles = Roles(treatment, weights, counts, trials, offset, exposure, cluster, variances)
    rows = usable_rows(source, parsed, roles, missing, notes)
    evaluator = Evaluator(context or {})
    census, encoding = encode(rows, parsed, roles, evaluator)
    check_census(census, roles, notes)

    is_free = encoding.uses_only(treatment)
    shrinkage = settings.shrinkage(is_free) if prior is None else _prior(prior, encoding.names)
    count = None if census.clusters is None else len(census.clusters)
    clusters = None if count is None else Clusters(count, count)
    with jax.enable_x64(True):
        layout = Layout.of(encoding, rows.first, len(parsed.outcomes))
        blocks = Blocks(rows, roles, census, layout, chosen, evaluator, parsed.outcomes)
        layout, passes, surveyed, start = blocks.first_pass()
        fit = fit_blocks(passes, layout.maps, surveyed, start, chosen, cov, clusters, shrinkage)
    fit, moments = jax.tree.map(np.asarray, (fit, surveyed.moments))
    fitted = Fitted(parsed, roles, rows, census, layout, fit, moments[:, 0], chosen.link)
    outcomes = [each.text for each in parsed.outcomes]
    found = [diagnose(fit, chosen, cov, shrinkage, k) for k in range(len(outcomes))]
    check_fit(fitted, found, settings, notes)
    method = _method(settings, roles, fit.strength)
    return model_of(fitted, outcomes, family, control, method, settings.level, notes)


def _prior(prior: Any, names: list[str]) -> Prior:
    if not isinstance(prior, Mapping):
        prior = dict.fromkeys(set(names) - {"Intercept"}, prior)
    mean: Any = np.zeros(len(names))
    scale: Any = np.full(len(names), math.inf)
    for name, given in prior.items():
        if name not in names:
            raise InputError(
                f"prior= names {name!r}, which is not a term.{suggestion(name, names)}"
                f" The terms are {listing(names, 20)}."
            )
        center, spread = given if np.shape(given) == (2,) else (0, given)
        mean[names.index(name)] = check_number(f"The prior mean of {name!r}", center)
        scale[names.index(name)] = check_number(f"The prior sd of {name!r}", spread, 0)
    return Prior(mean, scale)


def _method(settings: Settings, roles: Roles, strength: Any) -> str:
    family, link = settings.distribution
    fit = "least squares" if family == "gaussian" else f"{family} regression with the {link} link"
    fit = fit if roles.weights is None else f"weighted {fit}"
    if settings.penalty is not None:
        fit += f", {settings.penalty} of strength {', '.join(f'{each:.3g}' for each in strength)}"
    errors = f"{settings.covariance(False)} errors"
    errors = errors if roles.cluster is None else f"errors clustered by {roles.cluster}"
    errors = errors if settings.prior is None else "posterior under a normal prior"
    return f"{fit[0].upper()}{fit[1:]}; {errors}"
