"""The studies that use flexible learners: Design 2, and panels e and f of Design 1."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcause as jc
from jaxcause.studies.attribution import design2


def test_design_2_has_the_stated_chain_and_path_values(x64):
    draw = jax.jit(design2.draw_samples, static_argnums=(1, 2))
    old, new, truth = jax.tree.map(np.asarray, draw(jax.random.key(0), 20, 40_000))
    old, new = (np.column_stack(sample[:2]) for sample in (old, new))
    lag = np.abs(np.arange(21) - np.arange(21)[:, None])
    np.testing.assert_allclose(np.cov(old.T), 0.5**lag, atol=0.03)

    difference = new.mean(axis=0) - old.mean(axis=0)
    shifts = difference - 0.5 * np.append(0, difference[:-1])
    assert np.count_nonzero(truth) == 2
    np.testing.assert_allclose(shifts, truth / 0.5 ** lag[-1], atol=0.03)


def test_design_2_is_no_worse_than_the_authors_program():
    study = jc.reproduce("attribution-2")
    table = study.to_frame().set_index("method")
    robust = table.loc["robust"]
    # Their program gave 0.029 +- 0.005 in 40 replicates with 10 causes.
    assert 0.015 < robust.max_error < 0.029 + 2 * np.hypot(0.005, robust.mc_error)
    assert robust.max_error == table.max_error.drop("default").min()
    # The default evaluates on all rows, not four fifths, so it should be no worse.
    default = table.loc["default"]
    assert default.max_error < robust.max_error + 2 * default.mc_error
    assert 0.9 < default.coverage < 0.99
    assert not study.notes
    assert study.plot().get_xlabel() == "number of causes"


@pytest.mark.parametrize("causes", [5, 10_000, [], "10", [10, 12.5]])
def test_design_2_refuses_bad_lengths(causes):
    with pytest.raises(jc.InputError, match="causes"):
        jc.reproduce("attribution-2", causes=causes)


@pytest.mark.parametrize(("panel", "replicates"), [("e", 8), ("f", 30)])
def test_flexible_panels_are_no_worse_than_the_authors_program(panel, replicates, shared_file):
    theirs = pd.read_csv(shared_file("reference/design1_mae.csv"))
    ours = jc.reproduce("attribution-1", panel=panel, replicates=replicates).to_frame()
    both = ours.merge(theirs, on=["panel", "method", "quantity"], suffixes=("", "_theirs"))
    robust = both[both.method == "robust"]
    assert len(robust) == 9
    allowed = 3 * np.hypot(robust.mc_error, robust.mc_error_theirs)
    assert (robust.mae < robust.mae_theirs + allowed).all()
