import copy
import pickle
from itertools import product

import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import mrlr_torch as mrlr
from mrlr_torch import FTVNNR, GLR, LLR, MRLR, TV, Denoiser, InputError, LPlusS
from mrlr_torch.operators import Identity, Wavelet
from tests.operators.exact import distance

KINDS = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
SHAPES = pytest.mark.parametrize("shape", [(5, 11, 9), (4, 5, 7, 6)], ids=["2D", "3D"])


def by_loops(x, weight, sides):
    """The value and the proximal map of a nuclear norm on each block of `x`, with time as its first axis."""
    value, out = 0.0, np.empty_like(x)
    for corner in product(*(range(0, n, side) for n, side in zip(x.shape, sides, strict=True))):
        box = tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))
        u, values, vh = np.linalg.svd(x[box].reshape(len(x[box]), -1), full_matrices=False)
        value += weight * values.sum()
        out[box] = ((u * np.maximum(values - weight, 0)) @ vh).reshape(x[box].shape)
    return value, out


def assert_agrees(prior, x, value, out, device):
    prior, x = prior.over(x.ndim - 1, device), x.to(device)
    assert float(prior(x)) == pytest.approx(value, rel=1e-6)
    assert np.abs(prior.prox(x).cpu().numpy() - out).max() < 1e-6


@KINDS
@SHAPES
def test_glr_and_llr_equal_a_loop_over_patches(shape, dtype, device):
    x, oblong = torch.randn(shape, dtype=dtype), (2, 4, 3)[1 - len(shape) :]
    for prior, weight, sides in [
        (GLR(9.0), 9.0, shape),
        (GLR(9.0, span=2), 9.0, (2, *shape[1:])),
        (LLR(2.0, 4), 2.0, (99, *[4] * len(oblong))),
        (LLR(2.0, oblong, span=2), 2.0, (2, *oblong)),
        (LLR(2.0, 64), 2.0, shape),
    ]:
        assert_agrees(prior, x, *by_loops(x.numpy(), weight, sides), device)


@KINDS
@pytest.mark.filterwarnings("ignore:Level value of")
@pytest.mark.parametrize(
    ("shape", "patch"),
    [
        ((5, 20, 28), [[(4, 3), 5, (4, 3)], [2, 2, 64], [(3, 2)]]),
        ((3, 8, 12, 4), [[3] * 7, [1, 2, (1, 2, 1), 2, 2, 3, 1], [2]]),
    ],
)
def test_mrlr_equals_pywavelets_and_a_loop(shape, patch, dtype, device):
    x, weights, axes = torch.randn(shape, dtype=dtype), [2.0, 1.0, 0.5], range(1, len(shape))
    approximation, *details = pywt.wavedecn(x.numpy(), "db2", "periodization", 2, axes)
    levels, value = [*details[::-1], {"a": approximation}], 0.0
    for level, weight, sizes in zip(levels, weights, patch, strict=True):
        for key, size in zip(sorted(level), sizes, strict=True):
            part, level[key][...] = by_loops(level[key], weight, (99, *np.broadcast_to(size, len(axes))))
            value += part
    out = pywt.waverecn([approximation, *details], "db2", "periodization", axes)
    assert_agrees(MRLR(weights, "db2", 2, patch), x, value, out, device)


@given(
    st.lists(st.integers(1, 14), min_size=3, max_size=4),
    st.integers(1, 4),
    st.integers(1, 6),
    st.integers(1, 5),
)
def test_the_proximal_map_is_exact_for_any_size(shape, levels, patch, span):
    """u is the proximal map of a norm g at x if and only if <x - u, z> ≤ g(z), with equality at z = u."""
    prior = MRLR(0.7, "db3", levels, patch, span=span).over(len(shape) - 1)
    x = torch.randn(shape).double()
    u = prior.prox(x)
    assert float(((x - u) * u).sum()) == pytest.approx(float(prior(u)), rel=1e-5, abs=1e-6)
    for z in (x, x - u, torch.randn_like(x)):
        assert ((x - u) * z).sum() <= prior(z) * (1 + 1e-6)
    torch.testing.assert_close(prior.prox(x.requires_grad_()), u)


@KINDS
@SHAPES
def test_the_values_of_tv_sums_and_shifts(shape, dtype, device):
    x, axes = torch.randn(shape, dtype=dtype), tuple(range(1, len(shape)))
    time, *space = (np.abs(np.diff(x.numpy(), axis=a, append=x.narrow(a, -1, 1).numpy())) for a in (0, *axes))
    isotropic, low_rank = np.linalg.norm(space, axis=0).sum(), by_loops(x.numpy(), 1.0, shape)[0]
    spun = np.mean([by_loops(np.roll(x.numpy(), k, axes), 1.0, (99, *[4] * len(axes)))[0] for k in (0, 2)])
    multi = MRLR(1.0, patch=2).over(len(axes))
    for prior, expected in [
        (TV(2.0, 3.0), 2 * isotropic + 3 * time.sum()),
        (TV(2.0, isotropic=False), 2 * np.sum(space)),
        (FTVNNR(2.0, 3.0), 2 * low_rank + 3 * isotropic),
        (sum([0.5 * GLR(1.0), TV(0.0, 1.0)]), 0.5 * low_rank + time.sum()),
        (LLR(1.0, 4, shifts=2), spun),
        (MRLR(1.0, patch=2, shifts=2), float(multi(x) + multi(x.roll([1] * len(axes), axes))) / 2),
        (GLR(1.0) @ Wavelet(), low_rank),
    ]:
        assert float(prior.over(len(axes), device)(x.to(device))) == pytest.approx(expected, rel=1e-6)


class Halve(nn.Module):
    def forward(self, x):
        return x / 2


PRIORS = {
    "GLR": lambda w: GLR(w),
    "LLR, shifted": lambda w: LLR(w, 4, shifts=2),
    "MRLR": lambda w: MRLR(w, patch=2, span=3),
    "MRLR, shifted": lambda w: MRLR(w, patch=2, shifts=2),
    "TV": lambda w: TV(w, 0.1),
    "anisotropic TV": lambda w: TV(w, isotropic=False),
    "FTVNNR": lambda w: FTVNNR(w, 0.1),
    "L+S": lambda w: LPlusS(w, 0.05),
    "denoiser": lambda w: Denoiser(Halve(), w),
}


@SHAPES
@pytest.mark.parametrize("solver", ["pdhg", "staggered", "pdfp"])
@pytest.mark.parametrize("name", PRIORS)
def test_a_constant_phase_passes_through_every_prior(name, solver, shape, device):
    A, x, phase = Identity(), torch.randn(2, *shape, device=device), np.exp(0.7j)
    A.ndim = len(shape) - 1
    real, turned = (
        mrlr.reconstruct(A, data, PRIORS[name](0.3), solver=solver, iterations=20).image
        for data in (x, phase * x)
    )
    assert distance(real, x) > 0.01
    assert distance(turned, phase * real) < 1e-4


@pytest.mark.parametrize("name", PRIORS)
def test_copies_and_autocast_give_the_same_image(name, device):
    prior, x = PRIORS[name](nn.Parameter(torch.tensor(0.25))), torch.randn(4, 8, 8, device=device)
    loaded = PRIORS[name](nn.Parameter(torch.tensor(9.0)))
    loaded.load_state_dict(prior.state_dict())

    def solve(prior):
        return mrlr.reconstruct(Identity(), x, prior, iterations=3).image

    expected = solve(prior)
    for twin in [loaded, copy.deepcopy(prior).to(device, torch.float64), pickle.loads(pickle.dumps(prior))]:
        torch.testing.assert_close(solve(twin), expected)
    with torch.autocast(device.type, torch.bfloat16):
        torch.testing.assert_close(solve(prior), expected)


@pytest.mark.parametrize("name", [name for name in PRIORS if name != "L+S"])
def test_the_gradient_of_the_value_is_right_and_finite_at_zero(name, device):
    prior, x = PRIORS[name](0.3).to(device), torch.randn(3, 8, 8, device=device).double().requires_grad_()
    assert torch.autograd.gradcheck(prior, x, fast_mode=True)
    assert torch.func.grad(prior)(torch.zeros_like(x)).isfinite().all()


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("name", ["MRLR", "TV", "anisotropic TV"])
def test_the_projections_do_not_depend_on_the_scale(name, dtype, scale):
    norm, operator, weight, _ = PRIORS[name](0.3).terms()[0]
    z, weight = operator(torch.randn(3, 8, 8, dtype=dtype)), weight.float()
    assert distance(norm.project(scale * z, scale * weight) / scale, norm.project(z, weight)) < 1e-5


def test_a_denoiser_that_projects_is_a_squared_distance(device):
    x = torch.randn(3, 5, 5, device=device)
    prior, expected = Denoiser(nn.ReLU(), 3.0), torch.where(x < 0, x / 4, x)
    assert distance(prior.prox(x), expected) < 1e-6
    assert distance(mrlr.reconstruct(Identity(), x, prior, tolerance=1e-6).image, expected) < 1e-4


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: LLR(-1.0), "must not be negative"),
        (lambda x: MRLR([1.0, 1.0]), "takes 1 or 3 weights, not 2"),
        (lambda x: MRLR(patch=[4, 4]), "a rectangle for all levels is a tuple"),
        (lambda x: MRLR(patch=[[4, 4], 4, 4])(x), "3 subbands, but patch lists 2"),
        (lambda x: LLR(patch=0), "at least 1"),
        (lambda x: LLR(patch=(2, 2, 2))(x), "does not fit 2D"),
        (lambda x: LLR(patch=(2, 2, 2), shifts=2)(x), "does not fit 2D"),
        (lambda x: GLR()(x[0]), "needs frames"),
        (lambda x: TV().prox(x), "no closed form"),
        (lambda x: LPlusS()(x), "itself a minimum"),
        (lambda x: Denoiser(nn.Flatten())(x), "turned shape"),
    ],
)
def test_wrong_input_is_named(call, words):
    with pytest.raises(InputError, match=words):
        call(torch.ones(3, 8, 8))
