"""The core's learners as `jc.NAME`: the same classes, but a bad setting is an `InputError`."""

from jaxcause.core import learners
from jaxcause.core.learners import Learner
from jaxcause.options import Checked

__all__ = ["Learner"]


class Linear(Checked, learners.Linear): ...


class Ridge(Checked, learners.Ridge): ...


class Lasso(Checked, learners.Lasso): ...


class Network(Checked, learners.Network): ...


class Boosting(Checked, learners.Boosting): ...


class Calibrated(Checked, learners.Calibrated): ...


class Riesz(Checked, learners.Riesz): ...


class RieszNetwork(Checked, learners.RieszNetwork): ...
