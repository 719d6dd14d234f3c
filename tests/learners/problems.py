"""Synthetic problems of one shape, and each learner's counterpart in scikit-learn."""

import numpy as np
from scipy.special import expit, logit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import GradientBoostingClassifier, GradientBoostingRegressor
from sklearn.linear_model import LassoCV, LogisticRegressionCV, RidgeCV
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jaxcause.core.learners import Boosting, Calibrated, Lasso, Network, Ridge

ROWS, COLUMNS = 1_000, 6
PROBLEMS = ("sparse", "curved", "cells")


def draw(problem, is_binary, rows=ROWS, seed=0):
    """Features and a target: a few correlated slopes, smooth curves, or categories and skew."""
    random = np.random.default_rng([seed, rows])
    x = random.normal(size=(rows, COLUMNS))
    if problem == "sparse":
        x += x[:, :1]
        signal = x[:, 0] - 0.7 * x[:, 3]
    elif problem == "curved":
        signal = np.sin(2 * x[:, 0]) + 0.5 * x[:, 1] ** 2 + x[:, 2] * x[:, 3] - 0.5
    else:
        x[:, :4] = np.eye(4)[random.choice(4, rows, p=[0.5, 0.3, 0.15, 0.05])]
        x[:, 4] = np.exp(x[:, 4])
        signal = x[:, :4] @ [-1, 0, 1, 2] + np.log(x[:, 4]) + x[:, 1] * x[:, 5]
    if is_binary:
        return x, (random.random(rows) < expit(signal)).astype(float)
    return x, signal + random.normal(size=rows)


def loss(prediction, target, is_binary):
    """Log loss of log odds, or squared error."""
    if is_binary:
        return float(np.mean(np.logaddexp(0, prediction) - target * prediction))
    return float(np.mean((prediction - target) ** 2))


def peer_prediction(peer, features, is_binary):
    if is_binary:
        return logit(peer.predict_proba(features)[:, 1].clip(1e-3, 1 - 1e-3))
    return peer.predict(features)


def logistic_cv(l1_ratio):
    return LogisticRegressionCV(
        l1_ratios=[l1_ratio],
        solver="liblinear" if l1_ratio else "lbfgs",
        scoring="neg_log_loss",
        random_state=0,
        use_legacy_attributes=False,
    )


def counterparts():
    """name: (our learner, their regressor, their classifier)."""
    network = {"hidden_layer_sizes": (100, 100, 100), "early_stopping": True, "random_state": 0}
    trees = GradientBoostingClassifier(random_state=0)
    pairs = {
        "ridge": (Ridge(), RidgeCV(np.logspace(-3, 4, 22)), logistic_cv(0)),
        "lasso": (Lasso(), LassoCV(), logistic_cv(1)),
        "network": (Network(), MLPRegressor(**network), MLPClassifier(**network)),
        "boosting": (Boosting(), GradientBoostingRegressor(random_state=0), trees),
        "platt": (Calibrated(Boosting()), None, CalibratedClassifierCV(trees)),
        "isotonic": (
            Calibrated(Boosting(), "isotonic"),
            None,
            CalibratedClassifierCV(trees, method="isotonic"),
        ),
    }
    return {
        name: (ours, *(p if p is None else make_pipeline(StandardScaler(), p) for p in peers))
        for name, (ours, *peers) in pairs.items()
    }
