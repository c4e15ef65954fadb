"""Gradients at the solution."""

import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.operators import Identity
from tests.operators.catalogue import OPERATORS
from tests.operators.exact import distance

PRIORS = {
    "tv": lambda w: mrlr.TV(0.003 * w, 0.005 * w),
    "mrlr": lambda w: mrlr.MRLR(0.03 * w, patch=4),
    "lps": lambda w: mrlr.LPlusS(0.15 * w, 0.02 * w),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "solver"),
    [("tv", "pdhg"), ("mrlr", "pdhg"), ("lps", "pdhg"), ("mrlr", "staggered"), ("mrlr", "pdfp")],
)
def test_it_equals_finite_differences(name, solver):
    scan = mrlr.phantom.simulate(size=8, views=18, step_deg=23.0, window=6).to(torch.float64)
    A = scan.operator()

    def loss(weight, data, **options):
        image = mrlr.reconstruct(A, data, PRIORS[name](weight), iterations=3000, **options).image
        return (image - scan.reference).square().sum()

    weight, data = torch.ones(()).double().requires_grad_(), scan.data.clone().requires_grad_()
    slope, pull = torch.autograd.grad(loss(weight, data, gradient="implicit", solver=solver), (weight, data))
    way, step = pull / pull.norm(), 3e-3
    with torch.no_grad():
        ends = [
            (loss(weight + h, data, tolerance=1e-6), loss(weight, data + h * way, tolerance=1e-6))
            for h in (step, -step)
        ]
    expected = (torch.tensor(ends[0]) - torch.tensor(ends[1])) / (2 * step)
    assert [float(slope), float(pull.norm())] == pytest.approx(expected.tolist(), rel=0.03)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_it_equals_the_gradient_of_a_closed_form(dtype):
    y, aim = torch.randn(2, 2, 3, 8, 8, dtype=dtype)
    prior = mrlr.MRLR(torch.nn.Parameter(torch.tensor([1.0, 2.0, 0.5]).double()), patch=2)
    result = mrlr.reconstruct(Identity(), y.requires_grad_(), prior, gradient="implicit", tolerance=1e-8)
    found, exact = (
        torch.autograd.grad((x - aim).abs().square().sum(), (y, prior.weight))
        for x in (result.image, prior.prox(y))
    )
    assert max(map(distance, found, exact)) < 1e-5


def test_it_saves_as_much_for_many_iterations_as_for_few():
    A, saved = OPERATORS["parallel"][0](), []
    for iterations in 5, 50:
        data, sizes = A(torch.rand(3, 6, 7)).requires_grad_(), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, sizes=sizes: sizes.append(x.nbytes) or x, lambda x: x
        ):
            options = {"gradient": "implicit", "iterations": iterations, "tolerance": 0}
            mrlr.reconstruct(A, data, PRIORS["mrlr"](1), **options).image.sum().backward()
        saved.append(sum(sizes))
    assert 0 < saved[0] == saved[1]


def test_it_changes_no_image_and_names_a_wrong_choice():
    y, prior = torch.rand(2, 6, 6, requires_grad=True), mrlr.TV(0.1)
    with torch.no_grad():
        plain = mrlr.reconstruct(Identity(), y, prior, tolerance=1e-3).image
    assert mrlr.reconstruct(Identity(), y, prior, tolerance=1e-3, gradient="implicit").image.equal(plain)
    with pytest.raises(mrlr.InputError, match="did you mean 'implicit'"):
        mrlr.reconstruct(Identity(), y, prior, gradient="implict")
