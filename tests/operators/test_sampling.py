import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates
from torch.nn.functional import grid_sample

from mrlr_torch.operators import Warp, sampling
from tests.operators.exact import distance


@pytest.mark.parametrize("shape", [(9, 11), (5, 6, 7)])
def test_warp_is_linear_interpolation(shape, device):
    x, displacement = torch.rand(1, *shape), 2 * torch.randn(1, len(shape), *shape)
    expected = map_coordinates(
        x[0], np.indices(shape) + displacement[0].numpy(), order=1, mode="grid-constant"
    )
    assert distance(Warp(displacement.to(device))(x.to(device))[0].cpu(), torch.tensor(expected)) < 1e-5


@pytest.mark.parametrize("native", [True, False])
@given(st.lists(st.integers(1, 6), min_size=2, max_size=3))
def test_deposit_and_its_gradients_are_those_of_grid_sample(native, size):
    points = [3, 4, 5][: len(size)]
    values = torch.randn(2, 2, *points, requires_grad=True)
    frames = torch.randn(2, 2, *size, requires_grad=True)
    places = torch.randn(2, len(size), *points, requires_grad=True)  # a third of them lie outside
    product = (values * grid_sample(frames, places.movedim(1, -1), align_corners=False)).sum()
    expected = torch.autograd.grad(product, (frames, values, places))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "is_native", lambda x: native)
        deposited = sampling.deposit(values, places, size)
        ours = deposited, *torch.autograd.grad(deposited, (values, places), frames.detach())
    torch.testing.assert_close(ours, expected, atol=1e-4, rtol=1e-4)


def test_places_that_are_not_finite_get_nothing():
    places = torch.tensor([torch.nan, torch.inf, -torch.inf, 1e30]).expand(1, 2, 1, 4)
    assert not sampling.deposit(torch.ones(1, 1, 1, 4), places, (3, 3)).any()
