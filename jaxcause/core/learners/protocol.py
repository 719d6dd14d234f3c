"""What a learner must offer."""

from typing import Any, Protocol, runtime_checkable

from jaxtyping import Array, Float, PRNGKeyArray


@runtime_checkable
class Learner(Protocol):
    """A regressor and a classifier in pure JAX.

    A learner holds settings only and is hashable (a frozen dataclass will do), because `jit`
    treats it as static. A fitted model is any pytree of arrays. Rows of zero weight and constant
    columns must not affect a fit: that is how folds, samples and subsets of the causes are
    chosen without changing shapes. Multiplying all weights by one number must change nothing.
    A model with an `is_converged` field has it reported.
    """

    def regress(
        self,
        key: PRNGKeyArray,
        features: Float[Array, "row feature"],
        target: Float[Array, " row"],
        weights: Float[Array, " row"],
    ) -> Any:
        """Fit the conditional mean of `target`."""

    def classify(
        self,
        key: PRNGKeyArray,
        features: Float[Array, "row feature"],
        target: Float[Array, " row"],
        weights: Float[Array, " row"],
    ) -> Any:
        """Fit the log odds that `target`, which is 0 or 1, is 1."""

    def predict(self, model: Any, features: Float[Array, "row feature"]) -> Float[Array, " row"]:
        """The mean from a model made by `regress`, the log odds from one made by `classify`."""
