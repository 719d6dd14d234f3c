"""Ecological inference: a table's cells from the margins of its groups.

`estimate` is the whole estimator, and the other functions are its steps. `rows` and `columns` hold
each group's counts, and their totals must agree. Groups and categories that are zero throughout are
ignored, so arrays may be padded with zeros to a common shape.
"""

from jaxcause.core.ecological.bias import Association, sensitivity
from jaxcause.core.ecological.bootstrap import bootstrap, group_multiplicity
from jaxcause.core.ecological.directions import Tuning
from jaxcause.core.ecological.estimator import Info, Result, Settings, estimate
from jaxcause.core.ecological.least_squares import fit_least_squares, redundant_rows
from jaxcause.core.ecological.likelihood import fit_likelihood
from jaxcause.core.ecological.margins import Fit, cell_bounds, count_bounds, probability_bounds
from jaxcause.core.ecological.questions import Bounded, among, contrast
from jaxcause.core.ecological.tables import group_tables, possible_groups

__all__ = [
    "Association",
    "Bounded",
    "Fit",
    "Info",
    "Result",
    "Settings",
    "Tuning",
    "among",
    "bootstrap",
    "cell_bounds",
    "contrast",
    "count_bounds",
    "estimate",
    "fit_least_squares",
    "fit_likelihood",
    "group_multiplicity",
    "group_tables",
    "possible_groups",
    "probability_bounds",
    "redundant_rows",
    "sensitivity",
]
