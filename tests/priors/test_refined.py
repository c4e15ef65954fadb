"""The reweighted prior and the tensor nuclear norm. `test_optimum` has them against a convex solver."""

from copy import deepcopy
from itertools import product

import numpy as np
import pytest
import scipy.fft
import torch

import mrlr_torch as mrlr
from mrlr_torch.methods import reweighted as recipe
from mrlr_torch.methods.journal import Journal
from mrlr_torch.operators import Identity, Patches, Wavelet
from mrlr_torch.operators.wavelet import subbands
from mrlr_torch.solvers.fused import FusedLowRank, fused
from mrlr_torch.solvers.problem import terms_of
from tests.operators.exact import distance

SHAPES = [(5, 19, 22), (4, 5, 12, 13), (1, 9, 8)]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_tensor_norm_is_its_formula(shape, dtype):
    x, ndim = torch.randn(shape, dtype=dtype), len(shape) - 1
    z = scipy.fft.dct(Wavelet("db2", 2, ndim)(x).numpy(), axis=0, norm="ortho")
    total = 0
    for weight, regions in zip((1, 2, 3), subbands(shape[1:], 2), strict=True):
        for band in (z[:, *region] for region in regions):
            for i, j in product(*(range(0, n, 4) for n in band.shape[-2:])):
                total += weight * np.linalg.svd(band[..., i : i + 4, j : j + 4], compute_uv=False).sum()
    assert float(mrlr.TNN([1, 2, 3], "db2", 2, 4).over(ndim)(x)) == pytest.approx(total)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", SHAPES)
def test_at_the_first_image_each_singular_value_has_its_weight(shape, dtype):
    x = torch.randn(shape, dtype=dtype)
    values = torch.linalg.svdvals(Patches(shape, 4, 3)(x))
    prior = mrlr.Reweighted(mrlr.LLR(0.5, 4, span=3), x, epsilon=6).over(len(shape) - 1)
    assert float(prior(x)) == pytest.approx(float((0.5 * values * 3 / (values + 3)).sum()))


def priors(weight, first):
    return {
        "tnn": mrlr.TNN(weight, "haar", 1, 4),
        "reweighted": mrlr.Reweighted(mrlr.MRLR(weight, "haar", 1, 4, shifts=2), first),
    }


@pytest.mark.parametrize("shape", SHAPES[:2])
@pytest.mark.parametrize("name", ["tnn", "reweighted"])
def test_the_kernel_serves_and_agrees_with_the_plain_path(name, shape, device):
    x = torch.rand(shape, device=device)
    prior, A = priors(0.1, x)[name], Identity()
    A.ndim = len(shape) - 1
    (term,) = terms_of(prior, x)
    assert isinstance(fused(term, x, term.operator(x)), FusedLowRank)
    fast, plain = (mrlr.reconstruct(A, y, prior, iterations=10, tolerance=0).image for y in (x, x[None]))
    assert distance(fast, plain[0]) < 1e-4 < distance(fast, x)


@pytest.mark.parametrize("name", ["tnn", "reweighted"])
def test_gradients_in_the_data_and_the_weight(name):
    x = torch.rand(3, 6, 6, dtype=torch.float64)

    def loss(factor, weight):
        image = mrlr.reconstruct(
            Identity(), x**factor, priors(weight, x)[name], iterations=6, tolerance=0
        ).image
        return image.square().sum()

    assert torch.autograd.gradcheck(loss, [x.new_tensor(value).requires_grad_() for value in (1.0, 0.1)])


def test_without_a_first_image_a_first_solve_makes_it():
    scan = mrlr.phantom.simulate(size=24, views=48, window=8, step_deg=23.0)
    A, low_rank, tv = scan.operator(), mrlr.MRLR(0.03, patch=8), mrlr.TV(0.001, 0.003)
    first = mrlr.reconstruct(A, scan.data, 0.1 * low_rank + tv).image
    expected, unweighted = (
        mrlr.reconstruct(A, scan.data, each + tv, tolerance=1e-3).image
        for each in (mrlr.Reweighted(low_rank, first), low_rank)
    )
    prior = mrlr.Reweighted(low_rank) + tv
    named = {"name": "mrlr-reweighted", "weight": 0.03, "tv_weight": 0.001, "time_weight": 0.003}
    images = [
        mrlr.reconstruct(A, scan.data, prior, tolerance=1e-3).image,
        *(
            mrlr.run(scan, mrlr.Method(**m, tolerance=1e-3, corrections="none")).image
            for m in (named, {"prior": prior})
        ),
    ]
    assert all(distance(image, expected) < 0.3 * distance(unweighted, expected) for image in images)


def test_the_search_is_reweighted_by_no_held_out_view(monkeypatch):
    scan, parts, first_image = mrlr.datasets.load("contrast-diffuse", size=24), [], recipe._first_image
    monkeypatch.setattr(recipe, "_first_image", lambda *given: parts.append(given[2]) or first_image(*given))
    mrlr.run(scan, mrlr.Method(name="mrlr-reweighted", corrections="none"))
    assert parts[0].measured_views().equal(scan.hold_out()[0].measured_views()) and parts[1] is None


def test_a_run_goes_on_from_any_stage():
    scan = mrlr.phantom.simulate(size=16, views=40, window=10, step_deg=23.0)
    method, snapshots = mrlr.Method(name="mrlr-reweighted", corrections="none"), []
    whole = mrlr.run(scan, method, journal=Journal(offer=lambda each: snapshots.append(deepcopy(each))))
    by_stage = {key: each for each in snapshots for key in each if key.endswith("/x") and "done" not in key}
    assert {"first of the search/x", "mrlr-reweighted trial 2/x", "first of final/x", "final/x"} <= set(
        by_stage
    )
    for snapshot in by_stage.values():
        assert mrlr.run(scan, method, journal=Journal(snapshot)).image.equal(whole.image)


def test_both_methods_beat_total_variation_where_contrast_changes_in_place():
    scan = mrlr.datasets.load("contrast-diffuse", size=32)
    tv, *others = (
        distance(mrlr.run(scan, mrlr.Method(name=name, corrections="none")).image, scan.reference)
        for name in ("tv", "mrlr-reweighted", "tnn-tv")
    )
    assert max(others) < 0.95 * tv


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: mrlr.Reweighted(mrlr.TV()), "only a low-rank prior"),
        (lambda x: mrlr.Reweighted(mrlr.LPlusS(), x)(x), "split image"),
        (lambda x: mrlr.Reweighted(mrlr.LLR(), x[1:])(x), "the first image has shape"),
        (lambda x: mrlr.nn.Unrolled(prior=mrlr.Reweighted(mrlr.LLR())), "needs its first image"),
        (lambda x: mrlr.Reweighted(mrlr.TNN(), x)(x), "no courses in time"),
        (lambda x: mrlr.TNN(x[0])(x), "no map"),
        (lambda x: mrlr.TNN(patch=(8, 4)), "patch size"),
    ],
)
def test_what_does_not_fit_is_named(call, cause):
    with pytest.raises(mrlr.InputError, match=cause):
        call(torch.rand(3, 8, 8))
