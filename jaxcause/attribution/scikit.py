"""Any scikit-learn estimator as a learner. It runs on the host, outside `jit`."""

from typing import Any, NamedTuple

import numpy as np

from jaxcause.errors import InputError


class _Model(NamedTuple):
    estimator: Any
    columns: np.ndarray


class ScikitLearner:
    is_traceable = False

    def __init__(self, estimator: Any, role: str, seed: int) -> None:
        from sklearn.base import clone, is_classifier

        self._name, self._is_classifier = type(estimator).__name__, role == "classifier"
        if self._is_classifier and not hasattr(estimator, "predict_proba"):
            raise InputError(
                f"classifier must give probabilities; {self._name} has no predict_proba."
            )
        if not self._is_classifier and is_classifier(estimator):
            raise InputError(f"regressor must predict a mean, but {self._name} is a classifier.")
        unseeded = {
            name: seed
            for name, value in estimator.get_params().items()
            if name.endswith("random_state") and value is None
        }
        self._template = clone(estimator).set_params(**unseeded)

    def regress(self, key: Any, features: Any, target: Any, weights: Any) -> _Model:
        from sklearn.base import clone
        from sklearn.dummy import DummyClassifier, DummyRegressor

        used = np.asarray(weights) > 0
        features, target, weights = (np.asarray(each)[used] for each in (features, target, weights))
        columns = np.ptp(features, axis=0) > 0
        fallback = DummyClassifier() if self._is_classifier else DummyRegressor()
        estimator = clone(self._template) if columns.any() else fallback
        weighted = (
            {self._weight_argument(estimator): weights / weights.mean()} if np.ptp(weights) else {}
        )
        return _Model(estimator.fit(features[:, columns], target, **weighted), columns)

    def classify(self, key: Any, features: Any, target: Any, weights: Any) -> _Model:
        return self.regress(key, features, np.asarray(target).astype(int), weights)

    def predict(self, model: _Model, features: Any) -> Any:
        from scipy.special import logit

        features = np.asarray(features)[:, model.columns]
        if self._is_classifier:
            return np.clip(
                logit(model.estimator.predict_proba(features)[:, 1].astype(float)), -40, 40
            )
        return np.asarray(model.estimator.predict(features), dtype=float).ravel()

    def _weight_argument(self, estimator: Any) -> str:
        from inspect import signature

        if hasattr(estimator, "steps"):
            name, last = estimator.steps[-1]
            return f"{name}__{self._weight_argument(last)}"
        parameters = signature(estimator.fit).parameters.values()
        if not any(p.name == "sample_weight" or p.kind == p.VAR_KEYWORD for p in parameters):
            raise InputError(
                f"{self._name} takes no sample_weight, so it cannot be used with weights=."
                " Choose an estimator that does."
            )
        return "sample_weight"
