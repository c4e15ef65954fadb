import numpy as np
import pytest
import torch

from mrlr_torch import CartesianMRI, InputError
from tests.operators.catalogue import noise
from tests.operators.exact import distance


@pytest.mark.parametrize("size", [(8, 6), (7, 9), (5, 8)])
@pytest.mark.parametrize("sampling", ["points", "rows", "columns", "columns in full"])
def test_it_and_its_compact_form_follow_numpy(size, sampling, device):
    shape = {"points": size, "rows": (size[0], 1)}.get(sampling, (1, size[1]))
    mask = torch.rand(4, *shape) < 0.5
    mask[1] = False
    mask = mask.expand(4, *size) if sampling == "columns in full" else mask
    maps, data = noise(3, *size), noise(2, 4, 3, *size)
    A = CartesianMRI(maps, mask).to(device)
    cheap, kept = A.compact(data.to(device))
    assert (cheap is A) == (sampling == "points")

    gaps = []
    for x in noise(2, 2, 4, *size):
        coils = np.fft.ifftshift((maps * x[:, :, None]).numpy(), (-2, -1))
        expected = mask[:, None] * torch.tensor(np.fft.fftshift(np.fft.fft2(coils, norm="ortho"), (-2, -1)))
        x = x.to(device)
        assert distance(A(x), expected) < 1e-12
        assert distance(cheap.H(cheap(x) - kept), A.H((expected - data).to(device))) < 1e-12
        gaps.append(float((cheap(x) - kept).norm() ** 2) - float((expected - data).norm() ** 2))
    assert gaps[0] == pytest.approx(gaps[1])


def test_wrong_shapes_are_named():
    with pytest.raises(InputError, match=r"must be \(coils, H, W\) and \(T, H, W\)"):
        CartesianMRI(noise(2, 4, 5), torch.ones(3, 5, 4))
    with pytest.raises(InputError, match="the k-space has shape"):
        CartesianMRI(noise(2, 4, 5), torch.ones(3, 4, 5)).H(noise(2, 3, 4, 5))
