"""Reading a statsmodels result. Its own design does the encoding, so that every column matches."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcause.core.effects.families import INVERSE_LINKS
from jaxcause.effects.encoding import plain_maps
from jaxcause.effects.factors import Setting, not_rowwise
from jaxcause.effects.formula import Formula, columns_of, read_formula
from jaxcause.effects.observations import Roles
from jaxcause.effects.rows import Chunk
from jaxcause.errors import ConvergenceWarning, InputError, Notes
from jaxcause.options import listing
from jaxcause.tables.columns import as_frame, require_columns

_FAMILIES = {
    **dict.fromkeys(("OLS", "WLS", "GLS", "RLM", "MixedLM"), ("gaussian", "identity")),
    "Logit": ("binomial", "logit"),
    "Probit": ("binomial", "probit"),
    "Poisson": ("poisson", "log"),
    "NegativeBinomial": ("negative binomial", "log"),
}


class ForeignEncoding:
    def __init__(self, spec: Any, formula: Formula) -> None:
        self._spec, self._formula = spec, formula
        self.names = list(spec.column_names)
        self.maps = plain_maps(len(self.names))
        self.feature_columns = set(formula.predictors)
        self.cell_levels: dict[str, pd.Index] = {}

    def features(self, chunk: Chunk, rows: slice, setting: Setting) -> list[Any]:
        known = setting.known if setting.values else chunk.remember("matrices", dict)
        if "matrix" not in known:
            known["matrix"] = self._whole(chunk.frame[self._formula.predictors], setting)
        return [1.0, *known["matrix"][rows].T]

    def cells(self, chunk: Chunk, rows: slice, setting: Setting) -> Any:
        return 0

    def _whole(self, frame: pd.DataFrame, setting: Setting) -> Any:
        frame = frame.reset_index(drop=True)
        changed = setting.apply(frame)
        matrix = self._build(changed)
        for factor in self._formula.factors:
            if not factor.is_column and setting.values.keys() & set(factor.columns):
                # Set one row alone: its columns must be the same as when all rows are set.
                alone = self._build(pd.concat([changed.iloc[:1], frame.iloc[1:]]))
                if not np.allclose(alone[0], matrix[0], rtol=1e-9):
                    raise not_rowwise(f"the formula {self._formula.text!r}")
                break
        return matrix

    def _build(self, frame: pd.DataFrame) -> Any:
        try:
            if hasattr(self._spec, "get_model_matrix"):
                return np.asarray(self._spec.get_model_matrix(frame, na_action="raise"), float)
            from patsy import build_design_matrices

            return np.asarray(build_design_matrices([self._spec], frame, NA_action="raise")[0])
        except Exception as error:  # The formula is the user's own code.
            reason = str(error).split("\n")[0]
            raise InputError(f"The fit's formula cannot be applied here: {reason}") from error


class Result(NamedTuple):
    frame: pd.DataFrame
    formula: Formula
    roles: Roles
    encoding: ForeignEncoding
    family: tuple[str, str]
    coefficients: Any
    covariance: Any
    is_deficient: bool


def read_result(result: Any, data: Any, roles: Roles, notes: Notes) -> Result:
    model = getattr(result, "model", None)
    stored = getattr(model, "data", None)
    spec = getattr(stored, "model_spec", None) or getattr(stored, "design_info", None)
    if model is None or spec is None or not hasattr(result, "cov_params"):
        raise InputError(
            "fitted must be a result from statsmodels.formula.api. For any other model, give its"
            " formula, with coefficients= and covariance=."
        )
    family, frame = _family(model), as_frame(data)
    everything = [*frame.columns, *getattr(getattr(stored, "frame", None), "columns", ())]
    formula = read_formula(str(model.formula), everything, None, is_fitted=True)
    present = [each for each in formula.outcomes if set(each.columns) <= set(frame.columns)]
    formula = replace(formula, outcomes=tuple(present))
    require_columns(frame, formula.predictors)
    is_used = frame[columns_of([*present, *formula.factors])].notna().all(axis=1).to_numpy()
    is_same = frame.index[is_used].equals(pd.Index(model.data.row_labels))

    extras = {role: v for role, v in _row_extras(model).items() if not _is_given(roles, role)}
    width = len(spec.column_names)
    is_deficient = bool(np.linalg.matrix_rank(_unit_columns(model.exog)) < width)
    if not is_same and (is_deficient or "offset" in extras):
        raise InputError(
            "The fit has an offset or redundant columns, and these are not the rows that it used."
            " Pass its own data; or name offset= or exposure=, or refit without redundant columns."
        )
    frame = frame.copy(deep=False)
    for role, values in extras.items() if is_same else ():
        column = np.ones(len(frame))
        column[is_used] = values
        frame[f"the fit's {role}"] = column
        added: dict[str, Any] = {role: f"the fit's {role}"}
        roles = replace(roles, **added)
    is_converged = getattr(result, "mle_retvals", {}).get("converged", True)
    if not (is_converged and getattr(result, "converged", True)):
        notes.warn("The statsmodels fit did not converge.", ConvergenceWarning)
    coefficients = np.asarray(result.params)[:width]
    covariance = np.asarray(result.cov_params())[:width, :width]
    encoding = ForeignEncoding(spec, formula)
    return Result(frame, formula, roles, encoding, family, coefficients, covariance, is_deficient)


def _family(model: Any) -> tuple[str, str]:
    name = type(model).__name__
    if name in _FAMILIES:
        return _FAMILIES[name]
    if name in ("GLM", "GEE"):
        link = type(model.family.link).__name__.lower().replace("_", "").removesuffix("power")
        if link in INVERSE_LINKS:
            return (type(model.family).__name__.lower(), link)
        raise InputError(f"The fit's link must be one of {listing(INVERSE_LINKS)}.")
    raise InputError(
        f"A {name} cannot be read. Use one of {listing([*_FAMILIES, 'GLM', 'GEE'], 12)}."
    )


def _row_extras(model: Any) -> Mapping[str, Any]:
    """The fit's offset, counts and weights, where it has any. Its exposure is stored as a log."""

    def stored(*names: str) -> list[Any]:
        return [
            np.asarray(v, float) for name in names if (v := getattr(model, name, None)) is not None
        ]

    is_glm = type(model).__name__ == "GLM"  # Its `weights` are those of the last iteration.
    found = {
        "offset": (np.asarray(sum(stored("offset", "exposure"))), 0),
        "counts": (np.asarray(math.prod(stored("freq_weights", "n_trials"))), 1),
        "weights": (np.asarray(math.prod(stored("var_weights" if is_glm else "weights"))), 1),
    }
    if type(model).__name__ == "RLM":
        del found["weights"]
    return {role: values for role, (values, usual) in found.items() if (values != usual).any()}


def _is_given(roles: Roles, role: str) -> bool:
    return bool(roles.offset_columns) if role == "offset" else getattr(roles, role) is not None


def _unit_columns(matrix: Any) -> Any:
    return matrix / np.maximum(np.abs(matrix).max(0), 1e-300)
