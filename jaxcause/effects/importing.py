"""`effects_from`: the same questions, for a model that was fitted elsewhere."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcause.core.effects import Family
from jaxcause.core.effects.families import INVERSE_LINKS, LINKS
from jaxcause.core.effects.fitting import given_fit
from jaxcause.effects import statsmodels_fits
from jaxcause.effects.blocks import Blocks, Layout
from jaxcause.effects.census import take_census
from jaxcause.effects.encoding import Encoding
from jaxcause.effects.factors import Evaluator
from jaxcause.effects.fitted import Fitted, encode, usable_rows
from jaxcause.effects.formula import read_formula
from jaxcause.effects.model import EffectsModel, model_of
from jaxcause.effects.observations import Roles
from jaxcause.effects.rows import Source
from jaxcause.errors import InputError, Notes
from jaxcause.options import check_choice, check_level, listing


def effects_from(
    fitted: Any,
    data: Any,
    treatment: Any,
    *,
    coefficients: Any = None,
    covariance: Any = None,
    family: str | None = None,
    link: str | None = None,
    control: Any = None,
    weights: Any = None,
    counts: Any = None,
    offset: Any = None,
    exposure: Any = None,
    context: Mapping[str, Any] | None = None,
    level: float = 0.95,
    missing: str = "drop",
) -> EffectsModel:
    """Ask a model's questions without fitting it again.

    Args:
        fitted: A statsmodels result from the formula interface, or a formula. A formula needs
            `coefficients` and `covariance`, which may also come with it as a tuple of three.
        data: The rows to average over. If they are the rows that statsmodels fitted, its weights
            and offsets carry over.
        coefficients: Labelled by term, or in the order of the formula's columns.
        covariance: Likewise. With a statsmodels result, it replaces the result's own.
        family, link: Those of the coefficients that come with a formula; by default, linear.

    The other arguments are those of `fit_effects`.
    """
    notes, level = Notes(), check_level(level)
    if isinstance(fitted, tuple) and len(fitted) == 3:
        fitted, coefficients, covariance = fitted
    roles = Roles(treatment, weights, counts, offset=offset, exposure=exposure)
    evaluator = Evaluator(context or {})
    encoding: Encoding
    if isinstance(fitted, str):
        chosen, source, is_deficient = _family(family, link), Source(data), False
        formula = read_formula(fitted, source.header.columns, context or {}, is_fitted=True)
        rows = usable_rows(source, formula, roles, missing, notes)
        census, encoding = encode(rows, replace(formula, outcomes=()), roles, evaluator)
    else:
        if not (coefficients is None and family is None and link is None):
            raise InputError("A statsmodels result brings its own coefficients, family and link.")
        found = statsmodels_fits.read_result(fitted, data, roles, notes)
        chosen, formula, roles, encoding = found.family, found.formula, found.roles, found.encoding
        coefficients, is_deficient = found.coefficients, found.is_deficient
        covariance = found.covariance if covariance is None else covariance
        rows = usable_rows(Source(found.frame), formula, roles, missing, notes)
        census = take_census(rows, formula, roles, evaluator, ())
    estimates, spread = _aligned(coefficients, covariance, encoding.names)
    with jax.enable_x64(True):
        layout = Layout.of(encoding, rows.first, 1)
        layout, _, surveyed, start = Blocks(
            rows, roles, census, layout, Family(), evaluator, ()
        ).first_pass()
        fit = jax.device_get(given_fit(start, estimates, spread, is_deficient))
    name = " + ".join(each.text for each in formula.outcomes) or "the outcome"
    method = f"Coefficients from elsewhere, with the {chosen[1]} link"
    whole = Fitted(
        formula, roles, rows, census, layout, fit, np.asarray(surveyed.moments)[:, 0], chosen[1]
    )
    return model_of(whole, [name], chosen[0], control, method, level, notes)


def _family(name: Any, link: Any) -> tuple[str, str]:
    name = check_choice("family", "gaussian" if name is None else name, list(LINKS))
    return (
        name,
        LINKS[name][0] if link is None else check_choice("link", link, list(INVERSE_LINKS)),
    )


def _aligned(coefficients: Any, covariance: Any, names: list[str]) -> tuple[Any, Any]:
    """Both in the order of the formula's columns. A bare covariance follows the coefficients."""
    if coefficients is None or covariance is None:
        raise InputError("A formula needs both coefficients= and covariance=.")
    labels = list(coefficients.keys()) if hasattr(coefficients, "keys") else names
    if isinstance(coefficients, Mapping):
        coefficients = list(coefficients.values())
    has_labels = isinstance(covariance, pd.DataFrame)
    for given in (labels, *((covariance.index, covariance.columns) if has_labels else ())):
        if sorted(map(str, given)) != sorted(names):
            raise InputError(
                f"The coefficients and covariance must be labelled {listing(names, 20)}, as the"
                f" formula's columns are, not {listing(given, 20)}."
            )
    try:
        estimates = np.asarray(coefficients, np.float64)
        spread = np.asarray(
            covariance.loc[labels, labels] if has_labels else covariance, np.float64
        )
    except (TypeError, ValueError):
        raise InputError("The coefficients and their covariance must be numbers.") from None
    if estimates.shape != (len(names),) or spread.shape != (len(names), len(names)):
        raise InputError(
            f"The formula has {len(names)} columns ({listing(names)}), but the coefficients have"
            f" shape {estimates.shape} and the covariance {spread.shape}."
        )
    _check_covariance(estimates, spread)
    order = [labels.index(name) for name in names]
    return estimates[order], spread[np.ix_(order, order)]


def _check_covariance(estimates: Any, spread: Any) -> None:
    if not (np.isfinite(estimates).all() and np.isfinite(spread).all()):
        raise InputError("The coefficients and covariance must be finite. Refit without the rest.")
    scale = np.sqrt(np.abs(np.diag(spread)))
    scale[scale <= 1e-12 * scale.max()] = max(scale.max(), 1e-300)
    correlation = spread / scale / scale[:, None]
    if (
        np.abs(correlation - correlation.T).max() > 1e-4
        or np.linalg.eigvalsh(correlation)[0] < -1e-4
    ):
        raise InputError(
            "covariance must be symmetric, and give no combination a negative variance."
        )
