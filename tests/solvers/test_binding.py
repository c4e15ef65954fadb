"""A solve that binds its iterations takes the steps of one that works each out anew."""

import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.operators import Diagonal, Warp
from mrlr_torch.priors import Huber
from mrlr_torch.solvers import Problem, binding, misfit, solve
from mrlr_torch.solvers.loop import SOLVERS
from tests.operators.catalogue import FRAMES, PARALLEL, mri
from tests.operators.exact import distance

ITERATIONS = 12  # the steps are tuned twice


def noisy(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0))


def posed(prior, A=None, batch=(), **options):
    A = A or mrlr.Projector(PARALLEL)
    return Problem.pose(A, A(noisy(*batch, *FRAMES)), prior, **options)


def step_by_step(problem, solver):
    step = SOLVERS[solver]
    state = problem.start(step.steps(problem))
    for _ in range(ITERATIONS):
        state = step(problem, state._replace(estimate=state.x))  # as the loop does
    return state


DEFAULT = mrlr.MRLR(0.1, patch=2) + mrlr.TV(0.02, 0.03)
PROBLEMS = {
    "default": lambda: posed(DEFAULT),
    "weighted rays": lambda: posed(DEFAULT, ray_weights=noisy(*PARALLEL.sinogram_shape)),
    "batch": lambda: posed(DEFAULT, batch=(2,)),
    "two unknowns": lambda: posed(mrlr.LPlusS(0.1, 0.02, levels=1)),
    "warp": lambda: posed(DEFAULT @ Warp(noisy(FRAMES[0], 2, *FRAMES[1:])) + mrlr.TV(0.01)),
    "huber": lambda: posed(DEFAULT, data_term=Huber(0.1)),
    "complex": lambda: posed(DEFAULT, mri()),
    "a factor inside": lambda: posed(mrlr.MRLR(0.1, patch=2) @ Diagonal(2 + noisy(*FRAMES))),
}


@pytest.mark.parametrize("grad", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("solver", ["pdhg", "staggered"])
def test_the_steps_are_exactly_the_same(name, grad, solver):
    problem = PROBLEMS[name]()
    with torch.set_grad_enabled(grad):
        bound = solve(problem, solver=solver, iterations=ITERATIONS, tolerance=0).state
    torch.testing.assert_close(bound, step_by_step(problem, solver), rtol=0, atol=0)


def test_a_gpus_filter_by_a_matrix_is_the_same_filter(monkeypatch):
    problem = posed(DEFAULT)
    plain = solve(problem, iterations=ITERATIONS, tolerance=0)
    monkeypatch.setattr(misfit, "is_on_gpu", lambda x: True)
    with torch.no_grad(), torch.autocast("cpu"):
        by_matrix = solve(problem, iterations=ITERATIONS, tolerance=0)
    assert 0 < distance(by_matrix.image, plain.image) < 1e-5
    assert by_matrix.history["residual"] == pytest.approx(plain.history["residual"], rel=1e-4)


@pytest.mark.parametrize(("tracked", "choices"), [(False, 2), (True, ITERATIONS)])
def test_the_kernels_are_chosen_once_unless_a_gradient_is_needed(tracked, choices, monkeypatch):
    weight, made, by_warp = torch.tensor(0.02, requires_grad=tracked), [], binding.by_warp
    problem = posed(mrlr.TV(weight))
    monkeypatch.setattr(binding, "by_warp", lambda terms: made.append(1) or by_warp(terms))
    result = solve(problem, iterations=ITERATIONS, tolerance=0, judge=torch.sum)
    assert len(made) == choices and result.image.requires_grad == tracked


def test_a_hook_and_a_subclass_see_every_projection():
    calls = []

    class Counted(mrlr.Projector):
        def forward(self, x):
            calls.append("subclass")
            return super().forward(x)

    hooked = mrlr.Projector(PARALLEL)
    hooked.register_forward_hook(lambda *_: calls.append("hook"))
    for A, name in (Counted(PARALLEL), "subclass"), (hooked, "hook"):
        problem = posed(DEFAULT, A)
        calls.clear()
        solve(problem, iterations=ITERATIONS, tolerance=0, judge=torch.sum)
        assert calls == [name] * ITERATIONS
