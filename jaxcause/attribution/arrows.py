"""Testing the arrows that a graph leaves out, and naming those that the data contradict."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcause.attribution.encoding import Table, Variable, read_variable
from jaxcause.attribution.samples import Samples
from jaxcause.core.attribution import Settings
from jaxcause.core.attribution.arrows import check_arrows
from jaxcause.errors import AssumptionWarning, InputError, Notes

_MOST_NAMED = 5


def report_arrows(
    table: Table, samples: Samples, settings: Settings, cluster: Any, notes: Notes
) -> None:
    """Causes with no path to the outcome take part too, since one may lack just that arrow."""
    if table.model.idle:
        known = {variable.name: variable for variable in table.variables}
        model = table.model.with_idle()
        variables = [known.get(name) or _idle(name, samples) for name in model.columns]
        table = replace(table, model=model, variables=variables)
        settings = replace(settings, **table.positions())
    counts = table.count_sides(settings.folds)
    found = check_arrows(*table.samples(table.outcome, settings.folds), settings, cluster, counts)
    if found is None:
        return
    p_value, correlation, is_contradicted = map(np.asarray, found)
    names = table.model.players
    arrows = sorted(map(tuple, np.argwhere(is_contradicted)), key=lambda at: -abs(correlation[at]))
    if arrows:
        named = "; ".join(
            f"{names[at[1]]!r} -> {names[at[0]]!r} (partial correlation {correlation[at]:.2f},"
            f" p {'< 1e-10' if p_value[at] < 1e-10 else f'= {p_value[at]:.1g}'})"
            for at in arrows[:_MOST_NAMED]
        )
        more = f"; and {len(arrows) - _MOST_NAMED} more" if arrows[_MOST_NAMED:] else ""
        notes.warn(
            f"The graph leaves out {'arrows' if arrows[1:] else 'an arrow'} that the data call for:"
            f" {named}{more}. The shares may be wrong. Add the arrow, in whichever direction is"
            " true, or give only the order with causes=.",
            AssumptionWarning,
        )


def _idle(name: Any, samples: Samples) -> Variable:
    """One that cannot be used becomes a constant, which depends on nothing."""
    if name in samples.columns and samples.columns[name].notna().all():
        with suppress(InputError):
            return read_variable(samples.columns[name], samples.copies.sum())
    return Variable(name, np.zeros(len(samples.is_new)))
