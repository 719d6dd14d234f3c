"""Ecological inference: who did what, when only each group's totals are known."""

from jaxcause.ecological.fit import ecological_bounds, fit_ecological
from jaxcause.ecological.result import EcologicalFit

__all__ = ["EcologicalFit", "ecological_bounds", "fit_ecological"]
