"""Parameters inside operators are learned, or else something says that they are not."""

import copy

import pytest
import torch
from torch import nn

import mrlr_torch as mrlr
from mrlr_torch import operators as ops
from mrlr_torch.errors import collecting_warnings

SHAPE = (2, 4, 4)
MASK = torch.tensor([[[1, 0, 1, 1]], [[1, 1, 0, 1]]])


def closure(p):
    return ops.Pair(lambda x: p * x.roll(1, -1), lambda y: (p * y).roll(-1, -1), SHAPE, torch.float64)


class Scaling(nn.Module):
    def __init__(self, p):
        super().__init__()
        self.p = p

    def forward(self, x):
        return self.p * x


MAKERS = {
    "coil maps": lambda p: ops.CartesianMRI(p, MASK),
    "stacked coil maps": lambda p: ops.Stack([ops.CartesianMRI(p, MASK), ops.CartesianMRI(p, 1 - MASK)]),
    "closures": closure,
    "modules": lambda p: ops.Pair(Scaling(p), Scaling(p), SHAPE, torch.float64),
    "bound methods": lambda p: ops.Pair(Scaling(p).forward, Scaling(p).forward, SHAPE, torch.float64),
}


@pytest.mark.parametrize("name", MAKERS)
def test_the_gradient_follows_the_parameter_as_it_is_now(name):
    p = nn.Parameter(torch.rand(SHAPE, dtype=torch.float64))
    with collecting_warnings() as warnings:
        A = MAKERS[name](p)
        x = torch.rand(2, *SHAPE, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(lambda _, x: A.adjoint(A(x)), (p, x))  # it changes p in place
    assert [id(each) for each in A.parameters()] == [id(p)] and not warnings

    twin = copy.deepcopy(A)
    twin(x).abs().sum().backward()
    assert all(each.grad is not None for each in twin.parameters())


@pytest.mark.parametrize("name", ["coil maps", "closures"])
@pytest.mark.parametrize("way", ["reconstruct", "network"])
def test_a_reconstruction_has_the_gradient_of_finite_differences(name, way, monkeypatch):
    p = nn.Parameter(0.5 + torch.rand(SHAPE, dtype=torch.float64))
    A = MAKERS[name](p)
    monkeypatch.setattr(type(A), "norm", lambda *_: 2.0)  # it counts as a constant
    scan = mrlr.OperatorScan(A, A(torch.rand(SHAPE).double()).detach()).to("cpu")

    def loss(_):
        if way == "network":
            return mrlr.nn.Unrolled(iterations=3)(scan).abs().sum()
        return mrlr.reconstruct(scan.operator(), scan.data, iterations=3).image.abs().sum()

    assert torch.autograd.gradcheck(loss, p, fast_mode=True)


def test_what_cannot_be_learned_says_so():
    p = nn.Parameter(torch.ones(SHAPE))
    with pytest.raises(mrlr.InputError, match="mask"):
        ops.CartesianMRI(torch.ones(SHAPE), p)
    with pytest.raises(mrlr.InputError, match="sparse"):
        ops.Matrix(torch.eye(16).to_sparse().requires_grad_(), SHAPE)

    class Opaque(ops.OpaqueOperator):
        def compute(self, x, adjoint):
            return self.p * x

    (A := Opaque()).p = p
    with collecting_warnings() as warnings:
        with torch.no_grad():
            A(p)
        assert not warnings
        A.adjoint(A(p))
        ops.Pair(lambda x: p * x, lambda y: p.detach() * y, SHAPE)
    assert len(warnings) == 2 and "get no gradient" in warnings[0] and "not learned" in warnings[1]
