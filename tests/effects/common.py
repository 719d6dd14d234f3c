"""Most tests share one formula, and so its compiled programs."""

import numpy as np

import jaxcause as jc

TERMS = "arm * (x + region)"


def fit(data, outcome="y", terms=TERMS, **options):
    return jc.fit_effects(f"{outcome} ~ {terms}", data, treatment="arm", **options)


def assert_same(left, right, rtol=1e-9, atol=1e-11):
    """The estimates and errors of two tables agree, and are numbers."""
    left, right = (table[["estimate", "std_error"]].to_numpy() for table in (left, right))
    np.testing.assert_allclose(left, right, rtol=rtol, atol=atol, equal_nan=False)
