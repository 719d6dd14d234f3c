"""Slow, direct forms of CR2 and its tests, with the whole residual matrix written out.

From Bell and McCaffrey (2002) and Pustejovsky and Tipton (2018).
"""

import numpy as np
from scipy import stats


def cr2(x, residuals, clusters, contrasts, weights=None):
    """The contrasts' covariance, each one's df, and the Wishart df of all together."""
    root = np.sqrt(np.ones(len(x)) if weights is None else np.asarray(weights, float))
    x, residuals = np.asarray(x, float) * root[:, None], np.asarray(residuals) * root
    contrasts, bread = np.atleast_2d(contrasts), np.linalg.pinv(x.T @ x)
    maker = np.eye(len(x)) - x @ bread @ x.T
    scores, spills = [], []
    for label in np.unique(clusters):
        rows = np.flatnonzero(np.asarray(clusters) == label)
        values, vectors = np.linalg.eigh(maker[np.ix_(rows, rows)])
        adjust = vectors * np.where(values > 1e-9, np.abs(values), np.inf) ** -0.5 @ vectors.T
        pulled = contrasts @ bread @ x[rows].T @ adjust
        scores.append(pulled @ residuals[rows])
        spills.append(pulled @ maker[rows])
    scores, spills = np.array(scores), np.array(spills)
    own = np.einsum("gsn,hsn->sgh", spills, spills, optimize=True)
    df = np.trace(own, axis1=1, axis2=2) ** 2 / (own**2).sum((1, 2))
    values, vectors = np.linalg.eigh(np.einsum("gsn,gtn->st", spills, spills))
    standard = np.einsum("st,gsn->gtn", vectors / np.sqrt(values), spills)
    p = np.tensordot(standard, standard, (2, 2))
    total = np.einsum("gsht,gths->", p, p) + np.einsum("gshs,gtht->", p, p)
    return scores.T @ scores, df, len(values) * (len(values) + 1) / total


def htz(values, covariance, wishart):
    count = len(values)
    statistic, df = values @ np.linalg.solve(covariance, values), wishart - count + 1
    return statistic, count, stats.f.sf(statistic * df / wishart / count, count, df), df
