"""The core's learners as `jc.NAME`: the same classes, but a bad setting is an `InputError`."""

from jaxcause.core import learners
from jaxcause.core.learners import Learner
from jaxcause.options import input_errors

__all__ = ["Learner"]


class _Checked:
    def __init_subclass__(cls) -> None:
        cls.__doc__ = cls.__bases__[-1].__doc__

    def __post_init__(self) -> None:
        with input_errors():
            super().__post_init__()  # type: ignore[misc]


class Linear(_Checked, learners.Linear): ...


class Ridge(_Checked, learners.Ridge): ...


class Lasso(_Checked, learners.Lasso): ...


class Network(_Checked, learners.Network): ...


class Boosting(_Checked, learners.Boosting): ...


class Calibrated(_Checked, learners.Calibrated): ...


class Riesz(_Checked, learners.Riesz): ...


class RieszNetwork(_Checked, learners.RieszNetwork): ...
