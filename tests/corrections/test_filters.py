"""The fast order statistics against SciPy's and NumPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import grey_closing, grey_opening

from mrlr_torch.corrections import filters

SHAPES = st.tuples(st.integers(1, 3), st.integers(4, 9), st.integers(4, 40))


@pytest.mark.parametrize("axis", [1, 2])
@given(shape=SHAPES, width=st.integers(2, 5), seed=st.integers(0, 99))
def test_the_top_hat_is_scipys(axis, shape, width, seed):
    values = np.random.default_rng(seed).normal(size=shape).astype("f4")
    size = [width if n == axis else 1 for n in range(3)]
    assert_array_equal(
        filters.top_hat(values, width, 1, axis), values - grey_opening(values, size, mode="mirror")
    )
    assert_array_equal(
        filters.top_hat(values, width, -1, axis), grey_closing(values, size, mode="mirror") - values
    )


def test_the_top_hat_of_more_than_the_cache_holds():
    values = np.random.default_rng(0).normal(size=(3, 90, 301))
    assert_array_equal(
        filters.top_hat(values, 4, 1, 2), values - grey_opening(values, (1, 1, 4), mode="mirror")
    )


@given(shape=SHAPES, axis=st.integers(0, 2), seed=st.integers(0, 99))
def test_percentiles_and_medians_are_numpys(shape, axis, seed):
    values, percents = np.random.default_rng(seed).normal(size=shape), [0, 5, 50, 99, 100]
    assert_allclose(
        filters.percentiles(values, percents, axis), np.percentile(values, percents, axis), atol=1e-12
    )
    assert_allclose(filters.median(values), np.median(values, 0), atol=1e-12)
