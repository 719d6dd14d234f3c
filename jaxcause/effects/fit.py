"""The entry point: check the arguments, fit, and label the result."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcause.core.effects import Family, Lasso, Prior, Ridge
from jaxcause.core.effects.covariance import COVARIANCES
from jaxcause.core.effects.families import LINKS
from jaxcause.core.effects.fitting import fit_blocks
from jaxcause.core.effects.newton import python_loop
from jaxcause.effects.assembly import encode, model_of, require_two_arms, usable_rows
from jaxcause.effects.blocks import Blocks, Layout
from jaxcause.effects.diagnostics import check_clusters, check_fit
from jaxcause.effects.factors import Evaluator
from jaxcause.effects.fitted import Fitted
from jaxcause.effects.formula import read_formula
from jaxcause.effects.model import EffectsModel
from jaxcause.effects.observations import Roles
from jaxcause.effects.rows import Source
from jaxcause.errors import InputError, Notes
from jaxcause.options import check_choice, check_level, check_number, listing, suggestion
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
        control: By default the arm called "control", or else the first in order.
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
    notes, level = Notes(), check_level(level)
    chosen = _family(family, link, exposure)
    cov = _covariance(cov, cluster, prior)
    strength = _strength(penalty, strength, prior)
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
    require_two_arms(census, roles)
    check_clusters(census, roles, notes)

    shrinkage: Any = None if prior is None else _prior(prior, encoding.names)
    if penalty is not None:
        shrinkage = (Ridge if penalty == "ridge" else Lasso)(
            encoding.uses_only(treatment), strength
        )
    with jax.enable_x64(True):
        layout = Layout.of(encoding, rows.first, len(parsed.outcomes))
        blocks = Blocks(rows, roles, census, layout, chosen, evaluator, parsed.outcomes)
        layout, passes, found, start = blocks.first_pass()
        finish = partial(
            fit_blocks,
            passes,
            layout.maps,
            found,
            start,
            family=chosen,
            shrinkage=shrinkage,
            loop=python_loop,
        )
        fit = finish(
            cov=cov, num_clusters=None if census.clusters is None else len(census.clusters)
        )
        if cov in ("HC0", "HC1") and np.any(np.asarray(fit.num_exact_rows)):
            # A residual can be zero by chance. The leverages, which cost a pass, tell.
            fit = fit._replace(num_exact_rows=finish(cov="HC2").num_exact_rows)
    fit, moments = jax.tree.map(np.asarray, (fit, found.moments))
    fitted = Fitted(parsed, roles, rows, census, layout, fit, moments[:, 0], chosen.link)
    check_fit(fitted, chosen, cov, shrinkage, notes)
    method = _method(chosen, roles, cov, penalty, fitted.fit.strength, prior)
    return model_of(
        fitted, [each.text for each in parsed.outcomes], chosen, control, method, level, notes
    )


def _family(name: Any, link: Any, exposure: Any) -> Family:
    if name in ("logit", "probit"):
        raise InputError(f"{name!r} is a link. Use family='binomial' with link={name!r}.")
    links = LINKS[check_choice("family", name, list(LINKS))]
    link = links[0] if link is None else check_choice(f"The {name} family's link", link, links)
    if exposure is not None and link != "log":
        raise InputError("exposure= needs the log link of family='poisson' or 'gamma'.")
    return Family(name, link)


def _covariance(cov: Any, cluster: Any, prior: Any) -> str:
    if prior is not None:
        if cluster is not None or cov not in (None, "classical"):
            raise InputError(
                "With prior=, errors are the posterior's, which takes rows as independent and the"
                " model as right. Leave out cov= and cluster=, or use penalty='ridge'."
            )
        return "classical"
    cov = COVARIANCES[0] if cov is None else check_choice("cov", cov, COVARIANCES)
    if cluster is not None and cov not in ("HC0", "HC1"):
        raise InputError(
            f"cov={cov!r} has no clustered form here. With cluster=, use 'HC1' (corrected for the"
            " number of clusters) or 'HC0'."
        )
    return cov


def _strength(penalty: Any, strength: Any, prior: Any) -> float | None:
    if penalty is None:
        if strength is not None:
            raise InputError("strength= needs penalty='ridge' or 'lasso'.")
        return None
    if not isinstance(penalty, str):
        raise InputError("penalty must be 'ridge' or 'lasso'. Give its size as strength=.")
    check_choice("penalty", penalty, ("ridge", "lasso"))
    if prior is not None:
        raise InputError("Give penalty= or prior=, not both.")
    return None if strength is None else check_number("strength", strength, 0)


def _prior(prior: Any, names: list[str]) -> Prior:
    if not isinstance(prior, Mapping):
        prior = dict.fromkeys(set(names) - {"Intercept"}, check_number("prior", prior, 0))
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


def _method(family: Family, roles: Roles, cov: str, penalty: Any, strength: Any, prior: Any) -> str:
    fit = f"{family.name} regression with the {family.link} link"
    fit = "least squares" if family.name == "gaussian" else fit
    fit = fit if roles.weights is None else f"weighted {fit}"
    if penalty is not None:
        fit += f", {penalty} of strength {', '.join(f'{each:.3g}' for each in strength)}"
    errors = f"{cov} errors" if roles.cluster is None else f"errors clustered by {roles.cluster}"
    errors = errors if prior is None else "posterior under a normal prior"
    return f"{fit[0].upper()}{fit[1:]}; {errors}"
