"""The two primal-dual steps, PDHG and PDFP. Neither waits for the device, and both are differentiable."""

from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.solvers.iteration import descended, pdhg_step, squared_move
from mrlr_torch.solvers.lag import lagging
from mrlr_torch.solvers.misfit import NormMisfit, ascended, dual_size
from mrlr_torch.solvers.problem import Problem, State

TAU_LIMITS = (1e-2, 1e3)
"""The least and the largest primal step that PDHG's tuning may choose."""

EXTRA_DUAL_SHARE = 0.02
"""What PDHG's tuning adds to each term's share of the dual steps, so that a dual of 0 can still move."""

LAG_FACTOR = 10.0
"""PDHG's tuning takes a dual that lags behind its weight to end this many times as large as it is."""

PDFP_SAFETY = 0.99
"""The value of τ Σ σᵢ |Kᵢ|² over the penalties in PDFP, which has to stay below 1."""


class Step(Protocol):
    """One iteration of a solver, as the loop drives it."""

    adaptive: bool
    """Whether the solver tunes its step sizes, so that those of an earlier run are worth keeping."""

    RELAXATION: float
    """The unknowns move this many times as far as to their estimate."""

    def steps(self, problem: Problem) -> Tensor:
        """Return the step sizes to begin with."""

    def tuned(self, problem: Problem, state: State, lags: Tensor | None = None) -> Tensor:
        """Return the step sizes that suit a state. `lags` tells which of its duals are `lagging`."""

    def taken(self, problem: Problem, state: State) -> Tensor:
        """Return the step sizes that an iteration from this state takes."""

    def __call__(
        self,
        problem: Problem,
        state: State,
        *,
        in_place: bool = False,
        moves: list[Tensor] | None = None,
        predicted: Tensor | None = None,
    ) -> State:
        """Make one iteration.

        Args:
            problem: The functional.
            state: The variables before the iteration.
            in_place: Whether the state's duals may be overwritten. They are most of a solver's memory.
            moves: A list that gets the squared length of each dual's move, as `dual_size` measures it.
            predicted: What the data term's operator makes of the state's x, if the caller has that.
        """


def dual_sizes(problem: Problem, duals: tuple[Tensor, ...], keep: int = 0) -> Tensor:
    """Return the `dual_size` of each dual, as `(terms, *batch[:keep])`."""
    return torch.stack([dual_size(*pair, keep) for pair in zip(problem.terms, duals, strict=True)])


class PDHG:
    """The primal-dual hybrid gradient method: `pdhg_step` with step sizes that tune themselves.

    The steps keep τ Σ σᵢ |Kᵢ|² < 1, so the method converges. The error bound |x|² / τ + Σ |yᵢ|² / σᵢ is least
    for τ = |x| / Σ |Kᵢ| |yᵢ| and σᵢ ∝ |yᵢ| / |Kᵢ|, which do not depend on the scale of the data. The steps
    are set to those values a few times, at iterations that lie ever further apart, and then stay. A smaller τ
    lowers the objective sooner, but with weak weights it creeps, and the stopping rule would take that for
    convergence. A dual that is `lagging` counts as larger than it is yet, or its small step would keep it
    small. Each sample of a batch gets the steps that it would get alone.

    An instance is called as `step(problem, state)`, with the keywords of `pdhg_step`, for the next state.

    Args:
        tau_share: The factor on the tuned τ. Below 1 it suits a short solve that no stopping rule ends.
    """

    adaptive = True
    RELAXATION = 1.7
    """The `relaxation` of `pdhg_step`."""
    TUNINGS = (4, 8, 15, 25, 40, 80, 160, 320, 640)
    """The iterations at which the steps are tuned."""
    LAGS_FROM = 40
    """The first tuning that looks for lagging duals. Before it, those of usual weights lag too."""
    FIRST = 15.0
    """The primal step τ until the first tuning."""
    SAFETY = 0.99
    """The value of τ Σ σᵢ |Kᵢ|², which has to stay below 1."""

    def __init__(self, tau_share: float = 1.0) -> None:
        self.tau_share = require_number("the share of the primal step", tau_share, above=0)

    def steps(self, problem: Problem) -> Tensor:
        """Return the step sizes to begin `problem` with: τ, and then each term's σᵢ."""
        bounds = self._bounds(problem)
        ones = torch.ones_like(bounds)
        return self._share(bounds, ones[0] * self.FIRST, ones)

    def __call__(
        self,
        problem: Problem,
        state: State,
        *,
        in_place: bool = False,
        moves: list[Tensor] | None = None,
        predicted: Tensor | None = None,
    ) -> State:
        if state.iteration in self.TUNINGS:
            lags = lagging(problem, state) if state.iteration >= self.LAGS_FROM else None
            state = state._replace(steps=self.tuned(problem, state, lags))
        return self._iterate(problem, state, in_place=in_place, moves=moves, predicted=predicted)

    def taken(self, problem: Problem, state: State) -> Tensor:
        """Return the step sizes that an iteration from this state takes, which are its own."""
        return state.steps

    def _iterate(self, problem: Problem, state: State, **options: Any) -> State:
        return pdhg_step(problem, state, self.RELAXATION, **options)

    def _total_pull(self, problem: Problem, state: State, pulls: Tensor) -> Tensor:
        """Return the sum of the terms' |Kᵢ| |yᵢ| by which τ is set."""
        return pulls.sum(0)

    def _bounds(self, problem: Problem) -> Tensor:
        """Return the bound of each term's operator for each sample, `(terms, *batch)`."""
        like = problem.like.real
        fit, *penalties = (
            like.new_full(problem.batch, bound) for bound in (problem.fit_bound, *problem.bounds)
        )
        return torch.stack([fit if problem.fit_shares is None else fit * problem.fit_shares, *penalties])

    def _share(self, bounds: Tensor, tau: Tensor, shares: Tensor) -> Tensor:
        """Return τ and the σᵢ, where the terms divide τ Σ σᵢ |Kᵢ|² among them in proportion to `shares`."""
        sigmas = self.SAFETY * shares / shares.sum(0) / (tau * bounds**2)
        return torch.cat([tau.unsqueeze(0), sigmas])

    def tuned(self, problem: Problem, state: State, lags: Tensor | None = None) -> Tensor:
        """Return the step sizes that suit a state. `lags` tells which of its duals are `lagging`."""
        tiny = torch.finfo(state.steps.dtype).tiny
        keep = len(problem.batch)
        size = (problem.square_size(state.estimate, keep) + tiny).sqrt()
        bounds = self._bounds(problem)
        pulls = bounds * (dual_sizes(problem, state.duals, keep) + tiny).sqrt()
        if lags is not None:
            pulls = torch.where(lags, LAG_FACTOR * pulls, pulls)
        tau = (self.tau_share * size / self._total_pull(problem, state, pulls)).clamp(*TAU_LIMITS)
        return self._share(bounds, tau, pulls / pulls.sum(0) + EXTRA_DUAL_SHARE)


class PDFP:
    """The primal-dual fixed point method of Chen, Huang and Zhang (Inverse Problems 29, 2013).

    The MRLR paper uses it. It makes a gradient step on the data term, and its steps are fixed.

        z   = x - τ ∇f(x)
        yᵢ' = prox of σᵢ (wᵢ gᵢ)* at yᵢ + σᵢ Kᵢ constrain(z - τ Σ Kᵢᴴ yᵢ)
        x'  = constrain(z - τ Σ Kᵢᴴ yᵢ')

    For a single unitary K and no ray weights, τ = 1 and σ = 0.99. An instance is called as `PDHG`'s is.
    """

    adaptive = False
    RELAXATION = 1.0

    def steps(self, problem: Problem) -> Tensor:
        """Return the fixed step sizes for `problem`: τ, and then each term's σᵢ."""
        if isinstance(problem.misfit, NormMisfit):
            raise InputError("the solver pdfp takes only least squares as its data term; use pdhg")
        tau = problem.fit_scale**-2
        sigmas = [PDFP_SAFETY / (tau * len(problem.bounds) * bound**2) for bound in problem.bounds]
        steps = [problem.like.real.new_full((), step) for step in (tau, 1.0, *sigmas)]
        if problem.fit_shares is None:
            return torch.stack(steps)
        squares = problem.fit_shares**2
        return torch.stack(
            [steps[0] / squares, torch.ones_like(squares), *(step * squares for step in steps[2:])]
        )

    def tuned(self, problem: Problem, state: State, lags: Tensor | None = None) -> Tensor:
        """Return the state's step sizes, which are fixed."""
        return state.steps

    def taken(self, problem: Problem, state: State) -> Tensor:
        """Return the step sizes that an iteration from this state takes, which are its own."""
        return state.steps

    def __call__(
        self,
        problem: Problem,
        state: State,
        *,
        in_place: bool = False,
        moves: list[Tensor] | None = None,
        predicted: Tensor | None = None,
    ) -> State:
        tau, _, *sigmas = state.steps.unbind()
        fit, *penalties = problem.terms
        residual = (fit.operator(state.x) if predicted is None else predicted) - problem.misfit.data
        z = descended(state.x, tau, [fit], (residual,))
        half = problem.constrain(descended(z, tau, penalties, state.duals[1:]))
        triples = zip(penalties, state.duals[1:], sigmas, strict=True)
        duals = tuple(
            ascended(term.norm, dual, term.operator(half), sigma, term.weight)
            for term, dual, sigma in triples
        )
        x = problem.constrain(descended(z, tau, penalties, duals))
        if moves is not None:
            moves += map(partial(squared_move, problem), problem.terms, state.duals, (residual, *duals))
        return State(x, (residual, *duals), state.steps, x, state.iteration + 1)
