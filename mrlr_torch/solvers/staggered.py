"""A faster PDHG, in which the data term and the prior take turns."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from mrlr_torch.numerics import along_batch, square_norm
from mrlr_torch.solvers.iteration import staggered_step
from mrlr_torch.solvers.problem import BoundProblem, Problem, State
from mrlr_torch.solvers.steps import PDHG

STAGGERED_ITERATIONS = 160
"""Later iterations are plain ones. Their convergence is proved, and under a constraint that of staggered
ones is not. Few solves get this far. The steps are tuned anew here, since it is one of `PDHG.TUNINGS`."""

DATA_PULL_FACTOR = 0.5
"""The data term's pull counts this much in τ. Its dual starts far larger than it ends."""

PRIOR_PULL_FACTOR = 2.5
"""The penalties' pull counts this much in τ. With these two factors, each of 22 generated problems stopped
nearer to its minimiser than by plain PDHG."""

COLD_START_FACTOR = 4.0
"""A solve from nothing begins with a τ this many times `PDHG.FIRST`. Shorter steps overshoot in what no view
sees, which weak weights undo only slowly. A starting image would be spoilt by so long a step."""


class StaggeredPDHG(PDHG):
    """`PDHG` whose first iterations are those of `staggered_step`. It needs about a third fewer.

    A state's step sizes always suit `pdhg_step`, so either solver can go on from the other's state.
    """

    RELAXATION = 1.6
    """The `relaxation` of the steps. At 1.7 a staggered one can circle where the constraint is active."""

    def taken(self, problem: Problem, state: State) -> Tensor:
        """Return the step sizes that an iteration from this state takes."""
        if not _is_staggered(problem, state):
            return state.steps
        if isinstance(problem, BoundProblem):
            return problem.binding.lengthened(state.steps, partial(self._lengthened, problem))
        return self._lengthened(problem, state.steps)

    def _iterate(self, problem: Problem, state: State, **options: Any) -> State:
        if not _is_staggered(problem, state):
            return super()._iterate(problem, state, **options)
        if state.iteration == 0:
            state = state._replace(steps=_for_start(problem, state))
        return staggered_step(problem, state, self.taken(problem, state), self.RELAXATION, **options)

    def _total_pull(self, problem: Problem, state: State, pulls: Tensor) -> Tensor:
        if not _is_staggered(problem, state):
            return super()._total_pull(problem, state, pulls)
        return DATA_PULL_FACTOR * pulls[0] + PRIOR_PULL_FACTOR * pulls[1:].sum(0)

    def _lengthened(self, problem: Problem, steps: Tensor) -> Tensor:
        """Return the steps with the data term's σ at its own limit, and the penalties' at theirs."""
        bounds = self._bounds(problem)
        steps = along_batch(steps, bounds).expand(-1, *problem.batch)
        of_data = self._share(bounds[:1], steps[0], torch.ones_like(bounds[:1]))
        of_penalties = self._share(bounds[1:], steps[0], steps[2:] * bounds[1:] ** 2)
        return torch.cat([of_data, of_penalties[1:]])


def _is_staggered(problem: Problem, state: State) -> bool:
    return bool(problem.penalties) and state.iteration < STAGGERED_ITERATIONS


def _for_start(problem: Problem, state: State) -> Tensor:
    """Return the state's steps, with a longer τ for each sample that starts from nothing."""
    is_cold = square_norm(state.x.detach(), len(problem.batch)) == 0
    factor = torch.where(is_cold, COLD_START_FACTOR, 1).unsqueeze(0)
    steps = along_batch(state.steps, factor)
    return torch.cat([steps[:1] * factor, steps[1:] / factor])
