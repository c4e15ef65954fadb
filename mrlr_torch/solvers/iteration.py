"""One iteration of PDHG, in its plain and its staggered form. Both are differentiable, and neither waits."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mrlr_torch.numerics import along_batch
from mrlr_torch.numerics.scratch import new_empty, out_in_place, out_like
from mrlr_torch.priors.base import Term
from mrlr_torch.solvers.fused import Numbers
from mrlr_torch.solvers.misfit import ascended, dual_size
from mrlr_torch.solvers.passes import passes_for
from mrlr_torch.solvers.problem import Problem, State


def descended(x: Tensor, step: Tensor, terms: list[Term], duals: tuple[Tensor, ...]) -> Tensor:
    """Return x - step · Σ Kᵢᴴ yᵢ."""
    for term, dual in zip(terms, duals, strict=True):
        x = _less(x, step, term.operator.adjoint(dual))
    return x


def _less(x: Tensor, step: Tensor, pull: Tensor) -> Tensor:
    """Return x - step · pull."""
    return torch.addcmul(x, pull, along_batch(step, x), value=-1, out=out_like(x, pull, step))


def _towards(start: Tensor, end: Tensor, share: float | Tensor, in_place: bool = False) -> Tensor:
    """Return start + share · (end - start)."""
    overwrite = in_place and start.is_contiguous()
    out = out_in_place(start, end, share) if overwrite else out_like(end, start, share)
    return torch.lerp(start, end, share.to(end.dtype) if isinstance(share, Tensor) else share, out=out)


@torch.no_grad()
def squared_move(problem: Problem, term: Term, old: Tensor, new: Tensor) -> Tensor:
    return dual_size(term, torch.sub(new, old, out=out_like(new)), len(problem.batch))


class _Ascent:
    """The updates of one iteration's duals, the data term's first.

    The arguments are those of `pdhg_step`, and the step sizes to take.

    Attributes:
        duals: The relaxed duals that have been made so far.
    """

    def __init__(
        self,
        problem: Problem,
        state: State,
        steps: Tensor,
        relaxation: float | Tensor,
        in_place: bool,
        moves: list[Tensor] | None,
    ) -> None:
        self.problem = problem
        self.binding = problem._binding()
        self.numbers = self.binding.numbers(steps, relaxation)
        self.old = state.duals
        self.relaxation = relaxation
        self.in_place = in_place
        self.moves = moves
        self.duals: list[Tensor] = []

    def of_data(self, x: Tensor, predicted: Tensor | None) -> Tensor:
        """Update the data term's dual at x, and return K₀ᴴ (2 y₀' - y₀)."""
        fit = self.binding.terms[0]
        return fit.operator.adjoint(self._plainly(fit, x, predicted))

    def of_penalties(self, x: Tensor, total: Tensor, factor: Tensor) -> Tensor:
        """Update the other duals at x, and return `total` less `factor` times their pull. It is used up."""
        for warp, terms in self.binding.runs:
            if warp is None:
                for term in terms:
                    total = self._of_penalty(term, x, total, factor)
                continue
            aligned = warp(x)
            pull = new_empty(aligned).zero_()
            for term in terms:
                pull = self._of_penalty(term, aligned, pull, factor)
            del aligned
            total = torch.add(total, warp.adjoint(pull), out=out_like(total, pull))
            del pull
        return total

    def _of_penalty(self, term: Term, x: Tensor, total: Tensor, factor: Tensor) -> Tensor:
        number = len(self.duals)
        sigma, _, relaxation = self.numbers[number]
        kernel = self.binding.kernel(number, term, x, self.old[number], total, sigma, self.relaxation)
        if kernel is None:
            return _less(total, factor, term.operator.adjoint(self._plainly(term, x)))
        total = total.contiguous()
        numbers = Numbers(sigma, factor, relaxation)
        new, move = kernel.step(x, self.old[number], total, numbers, self.in_place)
        self.duals.append(new)
        if self.moves is not None:
            self.moves.append(self.relaxation**2 * move.sum())
        return total

    def _plainly(self, term: Term, x: Tensor, known: Tensor | None = None) -> Tensor:
        """Update the next dual without a fused kernel, and return 2 y' - y. `known` is K x, if it is."""
        dual = self.old[len(self.duals)]
        sigma = self.numbers[len(self.duals)].sigma
        # K x gets no name here, so that `ascend` can let go of it.
        new = ascended(term.norm, dual, term.operator(x) if known is None else known, sigma, term.weight)
        if self.moves is not None:
            self.moves.append(self.relaxation**2 * squared_move(self.problem, term, dual, new))
        ahead = _towards(dual, new, 2.0)
        self.duals.append(_towards(dual, new, self.relaxation, self.in_place))
        return ahead


def pdhg_step(
    problem: Problem,
    state: State,
    relaxation: float | Tensor,
    refine: Callable[[Tensor], Tensor] | None = None,
    *,
    in_place: bool = False,
    moves: list[Tensor] | None = None,
    predicted: Tensor | None = None,
) -> State:
    """Make one relaxed iteration of Chambolle and Pock's method (JMIV 40, 2011), with every term dualised.

        yᵢ' = prox of σᵢ (wᵢ gᵢ)* at yᵢ + σᵢ Kᵢ x
        x'  = constrain(x - τ Σ Kᵢᴴ (2 yᵢ' - yᵢ))
        (x, y) += relaxation · ((x', y') - (x, y))

    Args:
        problem: The functional, with its terms wᵢ gᵢ(Kᵢ x).
        state: The variables x and yᵢ, and the step sizes τ and σᵢ.
        relaxation: A number between 0 and 2. With 1, the new variables are x' and yᵢ'.
        refine: A function that changes x' before the constraint. A network puts its learned block there.
        in_place: Whether the state's duals may be overwritten. They are most of a solver's memory.
        moves: A list that gets the squared length of each dual's move, for the stopping rule.
        predicted: What the data term's operator makes of the state's x, if the caller has that.

    Returns:
        The next state, whose `estimate` is x'.
    """
    ascent = _Ascent(problem, state, state.steps, relaxation, in_place, moves)
    tau = ascent.numbers[0].tau
    moved = ascent.of_penalties(state.x, _less(state.x, tau, ascent.of_data(state.x, predicted)), tau)
    estimate = problem.constrain(moved if refine is None else refine(moved))
    del moved
    x = _towards(state.x, estimate, relaxation)
    return State(x, tuple(ascent.duals), state.steps, estimate, state.iteration + 1)


def staggered_step(
    problem: Problem,
    state: State,
    steps: Tensor,
    relaxation: float,
    *,
    in_place: bool = False,
    moves: list[Tensor] | None = None,
    predicted: Tensor | None = None,
) -> State:
    """Make an iteration like `pdhg_step`, in which the penalties see what the data term has just done.

        y₀' = prox of σ₀ g₀* at y₀ + σ₀ K₀ x
        z   = x - τ K₀ᴴ (2 y₀' - y₀)
        yᵢ' = prox of σᵢ (wᵢ gᵢ)* at yᵢ + σᵢ Kᵢ constrain(z - τ Σ Kᵢᴴ yᵢ)
        x'  = constrain(z - τ Σ Kᵢᴴ yᵢ')

    The sums are over the penalties. The last two lines are a step of `PDFP` towards the prior's proximal map.
    The `steps` only have to keep τ σ₀ |K₀|² and τ Σ σᵢ |Kᵢ|² below 1 each, and not their sum, so they are
    about twice as long as the state's. No operator is applied more often, since the state keeps Σ Kᵢᴴ yᵢ.
    """
    ascent = _Ascent(problem, state, steps, relaxation, in_place, moves)
    _, tau, on_device = ascent.numbers[0]
    passes = partial(passes_for, problem, tau, relaxation, on_device)
    pull = _pull_of_penalties(problem, state) if state.pull is None else state.pull
    push = ascent.of_data(state.x, predicted)
    pull, image, rest = passes(state.x, push, pull).before(state.x, push, pull, in_place)
    del push
    pull = ascent.of_penalties(image, pull, on_device / -2)
    del image
    estimate, x = passes(state.x, pull, rest).after(state.x, pull, rest)
    return State(x, tuple(ascent.duals), state.steps, estimate, state.iteration + 1, pull)


def _pull_of_penalties(problem: Problem, state: State) -> Tensor:
    """Return Σ Kᵢᴴ yᵢ over the penalties."""
    nothing = state.x.new_zeros(()).expand(state.x.shape)
    return descended(nothing, state.steps.new_full((), -1), problem.terms[1:], state.duals[1:])
