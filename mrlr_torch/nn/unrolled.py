"""A fixed number of primal-dual iterations, each with constants of its own to learn."""

import ctypes
import math
import sys
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from mrlr_torch.errors import InputError, require_count
from mrlr_torch.numerics import at_least_single, eager, real_like
from mrlr_torch.operators.base import Diagonal, Operator, require_trailing
from mrlr_torch.priors import Prior
from mrlr_torch.solvers import PDHG, Problem, State, pdhg_step
from mrlr_torch.solvers.problem import Misfit

Variables = tuple[Tensor, ...]
"""x and then the duals, as a flat tuple."""

_trim_heap = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
"""glibc keeps freed images that lie between the graph's small nodes, which would undo all the saving."""


class Unrolled(nn.Module):
    """Map data to images by `iterations` steps of the default solver, started at zero.

    Each step learns its step sizes, its relaxation and a factor on each of the prior's weights.
    Untrained, they are the ones that the solver begins with. All norms are computed here, once.

    Args:
        operator: One that knows the shape of its input, such as a `Projector`.
        prior: Its own parameters, if it has any, are trained too.
        iterations: How many.
        block: A network whose output is added to the image in every step. It gets and returns
            `(batch, T, *space)`.
        nonnegative: As in `reconstruct`.
        checkpoint: Save memory by computing the steps again during the backward pass.

    >>> import mrlr_torch as mrlr
    >>> scan = mrlr.phantom.simulate(size=16, views=40, window=10)
    >>> network = Unrolled(mrlr.Projector(scan.geometry), mrlr.MRLR(0.1), iterations=3)
    >>> network(scan.sinogram).shape
    torch.Size([4, 16, 16])
    """

    factor: Tensor
    gains: Tensor | None

    def __init__(
        self,
        operator: Operator,
        prior: Prior,
        iterations: int = 10,
        *,
        block: nn.Module | None = None,
        nonnegative: bool | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        self.iterations, self.checkpoint = require_count("the number of iterations", iterations), checkpoint
        self.operator, self.prior, self.block = operator, prior, block
        with torch.no_grad():
            data = operator(operator.example())
            self._posed = Problem.pose(operator, data, prior, nonnegative=nonnegative)
        self._data_shape = tuple(data.shape)
        self.register_buffer("factor", self._posed.factor.clone())
        gains = self._posed.misfit.gains
        self.register_buffer("gains", None if gains is None else gains.clone())

        steps = PDHG().steps(self._posed)
        self.log_steps = nn.Parameter(steps.log().repeat(iterations, 1))
        self.log_weights = nn.Parameter(steps.new_zeros(iterations, len(self._posed.penalties)))
        self.relaxations = nn.Parameter(steps.new_full((iterations,), PDHG.RELAXATION))

    @eager
    def forward(self, data: Tensor) -> Tensor:
        require_trailing("the data", data, self._data_shape)
        problem = self._problem(at_least_single(data))
        start = problem.start(self.log_steps)
        (estimate,) = self._run(problem, range(self.iterations), start.x, *start.duals)
        return problem.parts(estimate)[0]

    def _problem(self, data: Tensor) -> Problem:
        """The posed problem with these data and the present weights, on the device of the data."""
        posed = self._posed
        data = data.to(data.dtype.to_complex()) if posed.like.is_complex() else data
        factor, gains = real_like(self.factor, data), self.gains
        misfit = Misfit(factor * data, None if gains is None else real_like(gains, data))
        return replace(
            posed,
            fit=posed.fit._replace(
                norm=misfit, operator=Diagonal(factor) @ self.operator, weight=factor.new_ones(())
            ),
            penalties=tuple(self.prior.over(posed.ndim).terms()),
            like=data.new_zeros(()).expand(posed.like.shape),
            batch=tuple(data.shape[: -len(self._data_shape)]),
        )

    def _run(self, problem: Problem, numbers: range, *variables: Tensor) -> Variables:
        """Make these steps. Checkpoints are nested: one for each of √n runs, then one for each step."""
        if len(numbers) == 1:
            return self._step(problem, numbers[0], *variables)
        length = math.isqrt(self.iterations) if len(numbers) == self.iterations else 1
        for first in range(0, len(numbers), length):
            run = partial(self._run, problem, numbers[first : first + length])
            variables = (
                checkpoint(run, *variables, use_reentrant=False) if self.checkpoint else run(*variables)
            )
        return variables

    def _step(self, problem: Problem, number: int, x: Tensor, *duals: Tensor) -> Variables:
        """The next variables or, from the last step, the estimate alone."""
        if self.checkpoint and x.is_cpu and _trim_heap is not None:
            _trim_heap(0)
        steps, factors, relaxation = (
            real_like(values.select(0, number), x)
            for values in (self.log_steps, self.log_weights, self.relaxations)
        )
        penalties = tuple(
            term._replace(weight=real_like(term.weight, x) * factor)
            for term, factor in zip(problem.penalties, factors.exp().unbind(), strict=True)
        )
        refine = None if self.block is None else partial(self._refine, problem, self.block)
        state = pdhg_step(
            replace(problem, penalties=penalties), State(x, duals, steps.exp(), x), relaxation, refine
        )
        return (state.estimate,) if number == self.iterations - 1 else (state.x, *state.duals)

    @staticmethod
    def _refine(problem: Problem, block: nn.Module, x: Tensor) -> Tensor:
        image, *others = problem.parts(x)
        batch = image.reshape(-1, *problem.like.shape)
        change = block(batch)
        if change.shape != batch.shape:
            raise InputError(f"the block turned shape {tuple(batch.shape)} into {tuple(change.shape)}")
        return problem.join(image + change.reshape(image.shape), *others)
