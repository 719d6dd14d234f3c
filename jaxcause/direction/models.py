"""The table of models."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcause.core.direction import Fit, Grid
from jaxcause.core.direction.grid import COMMON_CAUSE, Listing
from jaxcause.core.direction.records import take


def model_table(fit: Fit, grid: Grid, listing: Listing, names: tuple[Any, Any]) -> pd.DataFrame:
    models = take(grid.models, listing.model)
    layouts, effects = take(grid.layouts, models.layout), take(grid.effects, models.effect)
    is_common = effects.family == COMMON_CAUSE
    # A common cause's c and rho are unknowns, not points of the grid.
    c = np.where(is_common[:, None], np.nan, layouts.c)
    effect_names = np.array(listing.effect_names, object)[models.effect]
    columns = {
        "cause": layouts.answer,
        "individual": np.where(is_common, "common_cause", effect_names),
        "c1": c[:, 0],
        "c2": c[:, 1],
        "rho": np.where(is_common, np.nan, listing.rho),
    }
    if "gg" in listing.effect_names:
        columns["beta_individual"] = np.where(effect_names == "gg", effects.parameter, np.nan)
    if grid.errors.exact is None:
        columns["noise1"], columns["noise2"] = np.array(listing.error_names, object)[
            models.errors.T
        ]
    elif "gg" in listing.error_names:
        columns["beta_noise"] = grid.errors.exact.beta[models.errors[:, 0]]
    if is_common.any():
        columns["common_shape"] = np.where(is_common, effect_names, np.array(None))

    evidence = take(fit.evidence, listing.model)
    table = pd.DataFrame(columns).assign(
        prior=listing.prior,
        effective_draws=evidence.effective_draws,
        log_evidence=evidence.log_evidence,
        mc_error=evidence.mc_error,
        posterior=listing.prior * (fit.verdict.posterior / grid.prior)[listing.model],
    )
    table = table.sort_values(list(columns), ignore_index=True)
    causes = [*names, None]
    return table.assign(cause=pd.Series([causes[code] for code in table["cause"]], dtype=object))
