"""Ecological inference: a table's cells from the margins of its groups.

`rows` and `columns` hold each group's counts, and their totals must agree. Groups and categories
that are zero throughout are ignored, so arrays may be padded with zeros to a common shape.
"""

from jaxcause.core.ecological.bootstrap import bootstrap
from jaxcause.core.ecological.least_squares import fit_least_squares, redundant_rows
from jaxcause.core.ecological.likelihood import fit_likelihood
from jaxcause.core.ecological.margins import Fit, count_bounds, group_tables, probability_bounds
from jaxcause.core.ecological.objective import Tuning

__all__ = [
    "Fit",
    "Tuning",
    "bootstrap",
    "count_bounds",
    "fit_least_squares",
    "fit_likelihood",
    "group_tables",
    "probability_bounds",
    "redundant_rows",
]
