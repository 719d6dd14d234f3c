import jax
import numpy as np
from numpy.testing import assert_array_equal

from jaxcause.core.device import argsort_within


def test_a_far_outlier_among_few_rows_leaves_the_order_exact(x64):
    values = np.append(np.random.default_rng(0).normal(size=200), 1e18)
    strata = np.arange(201, dtype=np.int32) % 3
    assert_array_equal(jax.jit(argsort_within)(strata, values), np.lexsort((values, strata)))
