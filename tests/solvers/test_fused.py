"""The fused kernels and the updates in place, against the plain step that autograd takes."""

import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.operators import Diagonal, Identity, Warp
from mrlr_torch.solvers import Problem, binding, solve
from mrlr_torch.solvers.fused import FusedLowRank, FusedVariation
from tests.solvers.histories import untimed


def noisy(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0))


def denoising(ndim):
    operator = Identity()
    operator.ndim = ndim
    return operator


@pytest.mark.parametrize("shape", [(5, 9, 21), (1, 1, 7), (2, 6, 1), (4, 3, 5, 19), (3, 1, 4, 4)])
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("inner", [False, True])
def test_the_kernel_takes_the_plain_steps(shape, isotropic, periodic, inner, monkeypatch):
    data, prior = noisy(*shape), mrlr.TV(0.1, 0.05, isotropic=isotropic, periodic=periodic)
    prior = prior @ Diagonal(0.5 + data) if inner else prior
    problem = Problem.pose(denoising(len(shape) - 1), data, prior)
    fused = solve(problem, iterations=12, tolerance=0)
    assert FusedVariation.of(problem.penalties[0], fused.state.duals[1])
    monkeypatch.setattr(FusedVariation, "of", lambda *_: None)
    plain = solve(problem, iterations=12, tolerance=0)
    torch.testing.assert_close(fused.state, plain.state)
    torch.testing.assert_close(untimed(fused), untimed(plain), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("shape", "prior"),
    [
        ((5, 21, 37), mrlr.MRLR([0.3, 0.2, 0.1], patch=6, shifts=2)),
        ((19, 9, 300), mrlr.GLR(2.0, span=18)),
        ((3, 40, 40), mrlr.LLR(0.3 + noisy(2, 2), 20)),
        ((7, 11, 9, 13), mrlr.MRLR(0.2, "haar", 1, (4, 3, 5), span=4)),
    ],
)
def test_patches_are_clipped_where_they_lie(shape, prior, dtype, monkeypatch):
    problem = Problem.pose(denoising(len(shape) - 1), noisy(*shape).to(dtype), prior)
    fused = solve(problem, iterations=12, tolerance=0)
    assert FusedLowRank.of(problem.penalties[0], fused.state.duals[1])
    monkeypatch.setattr(FusedLowRank, "of", lambda *_: None)
    plain = solve(problem, iterations=12, tolerance=0)
    torch.testing.assert_close(fused.state, plain.state, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(untimed(fused), untimed(plain), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("passes", [1, 2])
def test_terms_share_a_warp_only_if_it_is_the_same(tracked, passes, monkeypatch):
    data, warp = noisy(4, 12, 10).requires_grad_(tracked), Warp(noisy(4, 2, 12, 10))
    low_rank, steady = mrlr.MRLR(0.2, patch=3), mrlr.TV(0, 0.05)
    apart = low_rank @ warp + steady @ Warp(-noisy(4, 2, 12, 10))
    prior = ((low_rank + steady) @ warp if passes == 1 else apart) + mrlr.TV(0.1)
    problem = Problem.pose(denoising(2), data).with_prior(prior, noisy(4, 12, 10).flip(0))
    assert sum(inner is not None for inner, _ in binding.by_warp(problem.terms)) == passes
    shared = solve(problem, iterations=12, tolerance=0)
    monkeypatch.setattr(binding, "by_warp", lambda terms: [(None, terms)])
    plain = solve(problem, iterations=12, tolerance=0)
    torch.testing.assert_close(shared.state, plain.state, rtol=1e-4, atol=1e-4)
    if tracked:
        pulls = (
            torch.autograd.grad(x.image.square().sum(), data, retain_graph=True) for x in (shared, plain)
        )
        torch.testing.assert_close(*pulls, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("solver", ["pdhg", "staggered", "pdfp"])
def test_the_history_has_the_objective_of_each_estimate(solver):
    scan, prior, values = mrlr.phantom.simulate(size=16, views=24, window=8), mrlr.LLR(0.01, 4), []
    A = scan.operator()

    def score(result):
        values.append(
            float((A(result.image) - scan.data).square().sum() / 2 / A.norm() ** 2 + prior(result.image))
        )

    result = mrlr.reconstruct(A, scan.data, prior, solver=solver, iterations=11, tolerance=0, callback=score)
    assert result.history["objective"] == pytest.approx(values, rel=1e-4)


def test_what_a_caller_holds_is_never_overwritten():
    data, prior, kept = noisy(4, 8, 8), mrlr.TV(0.1, 0.05) + mrlr.LLR(0.1, 4), []

    def keep(result):
        kept.append((result, [dual.clone() for dual in result.state.duals]))

    mrlr.reconstruct(Identity(), data, prior, iterations=15, tolerance=0, callback=keep)
    mrlr.reconstruct(Identity(), data, prior, iterations=3, start=kept[-1][0])
    assert len(kept) == 3
    for result, duals in kept:
        assert all(map(torch.equal, result.state.duals, duals))
