"""A weight for each pixel, or for each patch."""

import numpy as np
import pytest
import pywt
import torch

import mrlr_torch as mrlr
from mrlr_torch.operators import Identity
from tests.operators.exact import distance


def shrunk(patch, weight):
    u, s, vh = np.linalg.svd(patch.reshape(len(patch), -1), full_matrices=False)
    return ((u * np.maximum(s - weight, 0)) @ vh).reshape(patch.shape)


def patchwise(x, weights, side):
    out = np.empty_like(x)
    for (i, j), weight in np.ndenumerate(weights):
        box = np.s_[:, i * side : (i + 1) * side, j * side : (j + 1) * side]
        out[box] = shrunk(x[box], weight)
    return out


@pytest.mark.parametrize("isotropic", [True, False])
def test_weighted_variation_has_a_convex_solvers_minimiser(isotropic):
    cp = pytest.importorskip("cvxpy")
    y, space, time = (torch.rand(shape).double() for shape in [(2, 4, 5), (2, 4, 5), (4, 5)])
    frames, cost = [cp.Variable((4, 5)) for _ in range(2)], 0
    for x, given, weights in zip(frames, y.numpy(), 0.2 * space.numpy(), strict=True):
        parts = (
            cp.vstack([cp.diff(x, axis=0), np.zeros((1, 5))]),
            cp.hstack([cp.diff(x, axis=1), np.zeros((4, 1))]),
        )
        lengths = cp.norm(cp.vstack([part.flatten("C") for part in parts]), 2 if isotropic else 1, axis=0)
        cost += cp.sum_squares(x - given) / 2 + weights.ravel() @ lengths
    cost += cp.sum(cp.multiply(0.1 * time.numpy(), cp.abs(frames[1] - frames[0])))
    least = cp.Problem(cp.Minimize(cost)).solve()
    result = mrlr.reconstruct(
        Identity(), y, mrlr.TV(0.2 * space, 0.1 * time, isotropic=isotropic), tolerance=1e-7
    )
    assert distance(result.image, torch.tensor(np.stack([x.value for x in frames]))) < 1e-4
    assert result.history["objective"][-1] == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("size", [(8, 12), (9, 11)])
def test_each_patch_of_llr_has_its_own_weight(size):
    x, weights = torch.rand(3, *size).double(), 2 * torch.rand([-(-n // 4) for n in size]).double()
    expected = torch.tensor(patchwise(x.numpy(), weights.numpy(), 4))
    pixels = weights.repeat_interleave(4, 0).repeat_interleave(4, 1)[: size[0], : size[1]]
    for given in weights, pixels, weights.numpy():
        assert distance(mrlr.LLR(given, 4).prox(x), expected) < 1e-8


def test_the_map_of_mrlr_lies_over_the_wavelet_coefficients():
    x, weights = torch.rand(3, 16, 16).double(), torch.rand(4, 4).double()
    bands = pywt.wavedec2(x.numpy(), "haar", "periodization", 2)
    array, places = pywt.coeffs_to_array(bands, axes=(-2, -1))
    bands = pywt.array_to_coeffs(patchwise(array, weights.numpy(), 4), places, "wavedec2")
    expected = torch.tensor(pywt.waverec2(bands, "haar", "periodization"))
    assert distance(mrlr.MRLR(weights, "haar", 2, 4).prox(x), expected) < 1e-8


@pytest.mark.parametrize("make", [mrlr.TV, lambda w: mrlr.TV(0, w), lambda w: mrlr.LLR(w, 2, shifts=2)])
def test_each_sample_may_have_a_map_and_gradients_reach_it(make):
    y, maps = torch.rand(2, 2, 4, 4).double(), (0.2 * torch.rand(2, 2, 4, 4).double() + 0.01).requires_grad_()

    def denoised(y, weights):
        return mrlr.reconstruct(Identity(), y, make(weights), iterations=3, tolerance=0).image

    assert distance(denoised(y, maps), torch.stack(list(map(denoised, y, maps)))) < 1e-10
    assert torch.autograd.gradcheck(lambda weights: denoised(y, weights), maps, fast_mode=True)


def test_the_steps_stay_stable_when_a_map_grows():
    scan, weights = (
        mrlr.phantom.simulate(size=16, views=24, window=8, step_deg=23.0),
        torch.full((16, 16), 1e-3),
    )
    network = mrlr.nn.Unrolled(scan.operator(), mrlr.TV(torch.nn.Parameter(weights)), 20)
    weights *= 100
    assert distance(network(scan), mrlr.nn.Unrolled(None, mrlr.TV(0.1), 20)(scan)) < 1e-4


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (torch.ones(5, 9), r"shape \(.*\) does not fit images \(3, 4, 4\)"),
        (torch.ones(4, 4, 4), "does not fit images"),
        (-torch.ones(4, 4), "must not be negative"),
        (torch.full((4, 4), torch.nan), "NaN"),
    ],
)
@pytest.mark.parametrize("kind", [mrlr.TV, mrlr.LLR])
def test_a_wrong_map_is_named(kind, weights, cause):
    with pytest.raises(mrlr.InputError, match=cause):
        mrlr.reconstruct(Identity(), torch.ones(3, 4, 4), kind(weights))
