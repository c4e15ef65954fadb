"""Gradients through `reconstruct`."""

import pytest
import torch
from torch import nn

import mrlr_torch as mrlr
from tests.operators.catalogue import PARALLEL, mri

PRIORS = {
    "MRLR": (lambda w: mrlr.MRLR(w, "db2", patch=2), [0.02, 0.03, 0.01]),
    "LLR, shifted": (lambda w: mrlr.LLR(w, 4, shifts=2), 0.03),
    "TV": (lambda w: mrlr.TV(w, w), 0.01),
    "L+S": (lambda w: mrlr.LPlusS(w, 0.01, levels=1), 0.05),
}


def problem(kind, device):
    A = (mrlr.Projector(PARALLEL) if kind == "CT" else mri()).to(device)
    if kind == "CT" and device.type == "cuda":  # finite differences need a matched pair, in float64
        columns = A.cpu()(torch.eye(126).double().view(-1, 3, 6, 7))
        A = mrlr.operators.Matrix(columns.flatten(1).T, (3, 6, 7)).to(device)
    return A, A(torch.rand(3, 6, 7, device=device).double())


@pytest.mark.parametrize(
    ("kind", "solver"), [("CT", "pdhg"), ("CT", "staggered"), ("CT", "pdfp"), ("MRI", "pdhg")]
)
@pytest.mark.parametrize("name", PRIORS)
def test_they_equal_finite_differences(name, kind, solver, device):
    (A, data), (make, weights) = problem(kind, device), PRIORS[name]
    weight = nn.Parameter(torch.tensor(weights, dtype=torch.float64, device=device))
    prior = make(weight)

    def image(data, _):  # `gradcheck` changes the weight in place
        return mrlr.reconstruct(A, data, prior, solver=solver, iterations=10, tolerance=0).image

    inputs = data.requires_grad_(), weight  # a short step, which crosses none of the thresholds' kinks
    assert torch.autograd.gradcheck(image, inputs, eps=1e-9, atol=1e-5, rtol=1e-4, fast_mode=True)
    assert torch.autograd.grad(image(*inputs).abs().sum(), weight)[0].all()


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize(("data_scale", "weight_scale"), [(0, 1), (1, 0), (0, 0)])
def test_they_are_finite_for_zero_data_and_zero_weights(name, data_scale, weight_scale, device):
    (A, data), (make, weights) = problem("CT", device), PRIORS[name]
    inputs = (data_scale * data).float().requires_grad_(), nn.Parameter(weight_scale * torch.tensor(weights))
    image = mrlr.reconstruct(A, inputs[0], make(inputs[1]), iterations=10, tolerance=0).image
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(image.sum(), inputs))


@pytest.mark.parametrize("name", PRIORS)
def test_nothing_is_saved_where_no_gradient_is_needed(name, device):
    (A, data), (make, weights), saved = problem("CT", device), PRIORS[name], []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda x: x):
        assert not mrlr.reconstruct(A, data, make(weights), iterations=6).image.requires_grad
        with torch.no_grad():
            mrlr.reconstruct(A, data, make(nn.Parameter(torch.tensor(weights))), iterations=6)
    assert not saved


def test_reconstruct_inside_a_compiled_model(device):
    (A, data), prior = problem("CT", device), mrlr.MRLR(nn.Parameter(torch.tensor(0.02)), patch=2)

    def model(data):
        return mrlr.reconstruct(A, prior=prior, data=data.abs(), iterations=3).image.sin().sum()

    found, expected = torch.compile(model, backend="aot_eager")(data), model(data)
    torch.testing.assert_close(*(torch.autograd.grad(loss, prior.weight) for loss in (found, expected)))
