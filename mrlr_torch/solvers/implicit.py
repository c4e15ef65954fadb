"""Take a minimiser's gradients from the equation that holds there, and not from the way to it.

A solution u is a fixed point of the solver's step, u = T(u, θ). So a gradient g in u becomes vᵀ ∂T/∂θ in θ,
where v = g + vᵀ ∂T/∂u. That series converges as the solver does, and needs the graph of just one step
(Christianson, "Reverse accumulation and attractive fixed points", 1994).
"""

import logging
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mrlr_torch.numerics import square_norm
from mrlr_torch.solvers.loop import CHECK_EVERY, Result
from mrlr_torch.solvers.problem import Problem, State
from mrlr_torch.solvers.steps import Step

log = logging.getLogger(__name__)

TOLERANCE = 1e-5
"""The solver's default tolerance for an implicit gradient.

A gradient depends on which edges and singular values are 0, which settles much later than the image does.
With a tolerance of 1e-4 the gradient in the data is still off by 5 to 10%.
"""

SERIES_TOLERANCE_FACTOR = 10
"""The series is cut off at this many times the tolerance, which changes its sum by less than 1%."""


def with_implicit_gradient(
    problem: Problem, result: Result, step: Step, iterations: int, tolerance: float
) -> Result:
    """Return a result that was found without autograd, with gradients in all that the problem depends on."""
    solution = result.state._replace(iteration=0, pull=None)  # no step is tuned, and the duals give the pull
    ahead = step(problem, solution)
    if not any(each.requires_grad for each in (ahead.x, *ahead.duals)):
        return result
    if tolerance and not result.converged:
        log.warning("the implicit gradient is only approximate, since the solver needs more iterations")
    x = _Equilibrium.apply(problem, step, solution, iterations, tolerance, ahead.x, *ahead.duals)
    image, *components = problem.parts(x)
    return replace(result, image=image, components=tuple(components))


class _Equilibrium(torch.autograd.Function):
    """The solution as a node of autograd. Backwards, it hands v to the variables that one more step made."""

    @staticmethod
    def forward(ctx: Any, problem: Problem, step: Step, solution: State, *others: Any) -> Tensor:
        ctx.arguments = problem, step, solution, *others[:2]
        return solution.estimate.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple:
        return (None,) * len(ctx.arguments) + _sum_series(grad, *ctx.arguments)


def _sum_series(
    grad: Tensor, problem: Problem, step: Step, solution: State, iterations: int, tolerance: float
) -> tuple[Tensor, ...]:
    """Return v = Σ gᵀ (∂T/∂u)ᵏ, as a part for x and one for each dual."""
    variables = [each.detach().requires_grad_() for each in (solution.x, *solution.duals)]
    x, *duals = variables
    with torch.enable_grad():
        ahead = step(problem, solution._replace(x=x, duals=tuple(duals)))
    batch = len(problem.batch)

    def size(parts: tuple[Tensor, ...]) -> Tensor:
        """Return each sample's squared length, in the metric in which the terms shrink."""
        sizes = [own * square_norm(part, batch) for part, own in zip(parts, solution.steps, strict=True)]
        return torch.stack(sizes).sum(0)

    total = term = (grad, *map(torch.zeros_like, duals))
    cutoff = (SERIES_TOLERANCE_FACTOR * tolerance) ** 2
    for number in range(1, iterations + 1):
        outputs = ahead.x, *ahead.duals
        term = torch.autograd.grad(outputs, variables, term, retain_graph=True, materialize_grads=True)
        total = tuple(map(torch.add, total, term))
        if number % CHECK_EVERY == 0 and (size(term) <= cutoff * size(total)).all():
            return total
    if tolerance:
        log.warning("the implicit gradient did not converge within %d iterations", iterations)
    return total
