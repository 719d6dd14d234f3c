"""Polynomial learners on numeric rows that are dealt to folds in the order given.

This is the paper's own set-up, with no draws and no choices. Its studies score several methods
from one set of these fits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.attribution.basis import Basis, polynomial_basis
from jaxcause.core.attribution.given import Sample
from jaxcause.core.attribution.inference import linearize
from jaxcause.core.attribution.least_squares import fit_projections
from jaxcause.core.attribution.logistic import fit_logits, predict_logits
from jaxcause.core.attribution.polynomial import Nuisances
from jaxcause.core.attribution.ratios import density_ratios
from jaxcause.core.attribution.rows import Rows, cross_fitting
from jaxcause.core.attribution.settings import Settings
from jaxcause.core.attribution.shapley import shapley_scores
from jaxcause.core.attribution.structure import Structure, model_of
from jaxcause.core.checks import check_integer
from jaxcause.core.device import jit
from jaxcause.core.inputs import as_floats

_LARGEST_TILE = 1024


class FitInfo(NamedTuple):
    is_converged: Bool[Array, ""]
    clipped_rows: Int[Array, ""]


class Shapley(NamedTuple):
    """A value for each cause, then one for the outcome's own mechanism."""

    estimate: Float[Array, " mechanism"]
    std_error: Float[Array, " mechanism"]


def stack_samples(
    old: Sample, new: Sample, trains: np.ndarray, parts: Sequence[np.ndarray] | None = None
) -> tuple[Float[Array, "row cause"], Float[Array, " row"], Rows]:
    """Standardised causes, the outcome and their `Rows`.

    Rows are dealt to the parts in turn, unless `parts` gives each sample's rows their part.
    """
    sizes = [len(old.outcome), len(new.outcome)]
    part = np.concatenate(parts or [np.arange(size) % trains.shape[1] for size in sizes])
    group = 2 * part + np.repeat([0, 1], sizes)
    members = [np.flatnonzero(group == each) for each in range(2 * trains.shape[1])]
    largest = max(map(len, members))
    size = -(-largest // -(-largest // _LARGEST_TILE))
    members = [np.pad(each, (0, -len(each) % size), constant_values=-1) for each in members]
    source = np.concatenate(members)
    label = np.repeat(np.arange(len(members), dtype=np.int32), [len(m) // size for m in members])

    old, new = (
        each._replace(weights=jnp.ones_like(each.outcome)) if each.weights is None else each
        for each in (old, new)
    )
    joined = jax.tree.map(lambda *both: jnp.concatenate(both)[source.clip(0)], old, new)
    causes, outcome, weights = as_floats(*joined)
    weights = weights * (source >= 0)
    centred = causes - jnp.average(causes, axis=0, weights=weights)[None]
    spread = jnp.sqrt(jnp.average(centred**2, axis=0, weights=weights))
    labels = jnp.asarray(label % 2), jnp.asarray(label // 2)
    rows = Rows(weights, *labels, jnp.asarray(trains, weights.dtype))
    return centred / jnp.where(spread > 0, spread, 1)[None], outcome, rows


def fit_nuisances(
    columns: Float[Array, "row cause"],
    targets: Float[Array, "row target"],
    rows: Rows,
    *,
    regressor_degree: int = 2,
    classifier_degree: int = 2,
    clip: float = 1e-3,
) -> tuple[Nuisances, FitInfo]:
    """Unpenalised polynomial regressions and classifiers."""
    columns, targets, _ = as_floats(columns, targets, rows.weights)
    basis, structure = _chain(columns, classifier_degree)
    logits = fit_logits(basis, basis.restricted(structure.classifier_sets), columns, rows)
    log_odds = predict_logits(basis, logits.coefficients, columns, rows)
    log_ratios, overlap, _ = density_ratios(log_odds, structure.ratio_signs, rows, clip)
    info = FitInfo(logits.is_converged.all(), overlap.clipped_rows)
    return with_regressions(log_ratios, columns, targets, rows, regressor_degree), info


def with_regressions(
    log_ratios: Float[Array, "row cause"],
    columns: Float[Array, "row cause"],
    targets: Float[Array, "row target"],
    rows: Rows,
    degree: int,
) -> Nuisances:
    """Join weights that are already fitted with polynomial regressions.

    Degree 0 is pure reweighting, of the outcome less its mean. To first order that equals
    rescaling the weights to average 1, and unlike rescaling it keeps Shapley values polynomial.
    """
    log_ratios, columns, targets = as_floats(log_ratios, columns, targets)
    basis, structure = _chain(columns, degree)
    penalties = basis.restricted(structure.regression_sets)
    projections = fit_projections(basis, penalties, columns, targets, rows)
    return Nuisances(basis, projections, log_ratios, columns, targets, rows)


@jit(static_argnames=("regressor_degree", "classifier_degree", "folds"))
def attribute(
    old: Sample,
    new: Sample,
    *,
    regressor_degree: int = 2,
    classifier_degree: int = 2,
    folds: int = 5,
    clip: float = 1e-3,
) -> tuple[Shapley, FitInfo]:
    """Shapley values of the change in the mean, on polynomials. `estimate` is the full estimator.

    Row `i` of each sample is in fold `i % folds`, so rows must not be in a meaningful order.
    """
    columns, outcome, rows = stack_samples(
        old, new, cross_fitting(check_integer("folds", folds, 1))
    )
    centred = outcome - jnp.average(outcome, weights=rows.weights)
    fit, info = fit_nuisances(
        columns,
        centred[:, None],
        rows,
        regressor_degree=regressor_degree,
        classifier_degree=classifier_degree,
        clip=clip,
    )
    values = linearize(shapley_scores(fit), rows)
    return Shapley(values.estimate, values.std_error), info


def _chain(columns: Float[Array, "row cause"], degree: int) -> tuple[Basis, Structure]:
    model = model_of(Settings(), columns.shape[1])
    return polynomial_basis(model, check_integer("degree", degree, 0, 2)), model.structure
