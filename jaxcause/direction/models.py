"""The table of models."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcause.core.direction import Settings
from jaxcause.core.direction.estimator import Findings
from jaxcause.core.direction.grid import COMMON_CAUSE
from jaxcause.core.direction.records import take
from jaxcause.errors import InputError


def model_table(fit: Findings, settings: Settings, names: tuple[Any, Any]) -> pd.DataFrame:
    if fit.posterior is None or fit.prior is None or fit.is_own_shape is None:
        raise InputError("shape='curved' weighs no grid of models. Use shape='linear' to see one.")
    grid, listing = settings.grid()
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
        shapes = np.array(listing.error_names, object)[models.errors]
        shapes[fit.is_own_shape[listing.model]] = "fitted"
        columns["noise1"], columns["noise2"] = shapes.T
    elif "gg" in listing.error_names:
        columns["beta_noise"] = grid.errors.exact.beta[models.errors[:, 0]]
    if is_common.any():
        columns["common_shape"] = np.where(is_common, effect_names, np.array(None))

    evidence = take(fit.evidence, listing.model)
    table = pd.DataFrame(columns).assign(
        prior=listing.prior * (fit.prior / grid.prior)[listing.model],
        effective_draws=evidence.effective_draws,
        log_evidence=evidence.log_evidence,
        mc_error=evidence.mc_error,
        posterior=listing.prior * (fit.posterior / grid.prior)[listing.model],
    )
    table = table.sort_values(list(columns), ignore_index=True)
    causes = [*names, None]
    return table.assign(cause=pd.Series([causes[code] for code in table["cause"]], dtype=object))
