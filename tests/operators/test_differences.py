import numpy as np
import pytest
import torch

from mrlr_torch import InputError
from mrlr_torch.operators import Gradient, TimeDifference


@pytest.mark.parametrize("shape", [(3, 4, 5), (1, 1, 2), (2, 3, 4, 5)])
def test_they_are_numpys_with_a_zero_at_the_end(shape, device):
    x, ndim = torch.randn(shape), len(shape) - 1
    time, *space = (np.diff(x, axis=axis, append=x.narrow(axis, -1, 1)) for axis in range(x.ndim))
    np.testing.assert_array_equal(Gradient(ndim)(x.to(device)).cpu(), space)
    np.testing.assert_array_equal(TimeDifference(ndim)(x.to(device)).cpu(), [time])


def test_a_single_image_is_refused():
    with pytest.raises(InputError, match="need frames"):
        Gradient()(torch.ones(4, 4))
