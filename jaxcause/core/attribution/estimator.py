"""Change attribution of a mean in one pure function, for simulations."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcause.core.attribution.basis import Basis, Column, polynomial_basis
from jaxcause.core.attribution.inference import linearize
from jaxcause.core.attribution.least_squares import fit_projections
from jaxcause.core.attribution.polynomial import Nuisances, shapley_scores
from jaxcause.core.attribution.ratios import logistic_ratios
from jaxcause.core.attribution.rows import Rows, cross_fitting, lay_out
from jaxcause.core.attribution.structure import ordered_structure
from jaxcause.core.device import jit, small_lapack_batches


class Sample(NamedTuple):
    """Numeric causes in causal order, the outcome, and optional row weights."""

    causes: Float[Array, "row cause"]
    outcome: Float[Array, " row"]
    weights: Float[Array, " row"] | None = None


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
    layout = lay_out(np.repeat([0, 1], sizes), part, trains.shape[1], bucketed=False)
    old, new = (
        each._replace(weights=jnp.ones_like(each.outcome)) if each.weights is None else each
        for each in (old, new)
    )
    causes, outcome, weights = jax.tree.map(
        lambda *both: jnp.concatenate(both)[layout.source], old, new
    )
    weights = weights * layout.is_real
    centred = causes - jnp.average(causes, axis=0, weights=weights)[None]
    spread = jnp.sqrt(jnp.average(centred**2, axis=0, weights=weights))
    labels = jnp.asarray(layout.sample), jnp.asarray(layout.part)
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
    structure = ordered_structure(columns.shape[1])
    basis = _numeric_basis(columns, classifier_degree)
    penalties = basis.restricted(structure.classifier_sets)
    ratios = logistic_ratios(basis, penalties, structure.ratio_signs, columns, rows, clip)
    info = FitInfo(jnp.equal(ratios.unconverged, 0), ratios.clipped_rows)
    return with_regressions(ratios.log_ratios, columns, targets, rows, regressor_degree), info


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
    basis = _numeric_basis(columns, degree)
    penalties = basis.restricted(ordered_structure(columns.shape[1]).regression_sets)
    projections = fit_projections(basis, penalties, columns, targets, rows)
    return Nuisances(basis, projections, log_ratios, columns, targets, rows)


def _numeric_basis(columns: Float[Array, "row cause"], degree: int) -> Basis:
    return polynomial_basis([Column(cause, cause) for cause in range(columns.shape[1])], degree)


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
    """Exact multiply-robust Shapley values of the change in the mean, with standard errors.

    Row `i` of each sample is in fold `i % folds`, so rows must not be in a meaningful order.
    """

    @small_lapack_batches
    def estimate(old: Sample, new: Sample) -> tuple[Shapley, FitInfo]:
        columns, outcome, rows = stack_samples(old, new, cross_fitting(folds))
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

    return estimate(old, new)
