"""The table of models, in the caller's order of columns and with the caller's signs."""

import numpy as np
import pandas as pd

from jaxcause.core.direction import NO_ARROW, Fit, Grid
from jaxcause.core.direction.grid import COMMON_CAUSE, Listing
from jaxcause.core.direction.records import take
from jaxcause.core.direction.shapes import mirror_image
from jaxcause.direction.pair import Pair


def model_table(fit: Fit, grid: Grid, listing: Listing, pair: Pair) -> pd.DataFrame:
    models = take(grid.models, listing.model)
    layouts, effects = take(grid.layouts, models.layout), take(grid.effects, models.effect)
    is_common = effects.family == COMMON_CAUSE
    # A common cause's c and rho are unknowns, not points of the grid.
    c = np.where(is_common[:, None], np.nan, layouts.c[:, pair.order])
    effect_names = np.array(listing.effect_names, object)[models.effect]
    columns = {
        "cause": np.append(pair.order, NO_ARROW)[layouts.answer],
        "individual": np.where(is_common, "common_cause", effect_names),
        "c1": c[:, 0],
        "c2": c[:, 1],
        "rho": np.where(is_common, np.nan, listing.rho * pair.signs.prod() + 0.0),
    }
    if "gg" in listing.effect_names:
        columns["beta_individual"] = np.where(effect_names == "gg", effects.parameter, np.nan)
    if grid.errors.exact is None:
        for j, sign in enumerate(pair.signs):
            shapes = [name if sign > 0 else mirror_image(name) for name in listing.error_names]
            columns[f"noise{j + 1}"] = np.array(shapes, object)[models.errors[:, pair.order[j]]]
    elif "gg" in listing.error_names:
        columns["beta_noise"] = grid.errors.exact.beta[models.errors[:, 0]]
    if is_common.any():
        shapes = [n if pair.signs[0] > 0 else mirror_image(n) for n in listing.effect_names]
        columns["common_shape"] = np.where(is_common, np.array(shapes, object)[models.effect], None)

    evidence = take(fit.evidence, listing.model)
    table = pd.DataFrame(columns).assign(
        prior=listing.prior,
        effective_draws=evidence.effective_draws,
        log_evidence=evidence.log_evidence,
        mc_error=evidence.mc_error,
        posterior=listing.prior * (fit.verdict.posterior / grid.prior)[listing.model],
    )
    table = table.sort_values(list(columns), ignore_index=True)
    causes = [*pair.names, None]
    return table.assign(cause=pd.Series([causes[code] for code in table["cause"]], dtype=object))
