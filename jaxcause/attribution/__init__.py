"""A metric moved between two samples. Which mechanism moved it?"""

from jaxcause.attribution.distribution import Distribution
from jaxcause.attribution.fit import attribute_change
from jaxcause.attribution.result import Attribution
from jaxcause.attribution.statistics import Cdf, Quantile

__all__ = ["Attribution", "Cdf", "Distribution", "Quantile", "attribute_change"]
