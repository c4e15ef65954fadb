"""The solvers' one loop, which stops a solve, keeps its history, and serves callbacks and a progress bar."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from mrlr_torch.errors import DivergenceError, require_choice, require_count, require_number
from mrlr_torch.numerics import eager, is_tracked, square_norm
from mrlr_torch.numerics.scratch import out_like, recycling
from mrlr_torch.solvers.lag import LARGEST_GAP, lagging
from mrlr_torch.solvers.misfit import dual_size
from mrlr_torch.solvers.problem import BoundProblem, Problem, State
from mrlr_torch.solvers.staggered import StaggeredPDHG
from mrlr_torch.solvers.steps import PDFP, PDHG, Step

SOLVERS: dict[str, Step] = {"pdhg": PDHG(), "staggered": StaggeredPDHG(), "pdfp": PDFP()}
TOLERANCES = {"residual": 4e-3, "change": 5e-4}
"""The default tolerance of each stopping rule, as a relative move in one iteration."""
CHECK_EVERY = 5
"""The stopping rule is checked once in this many iterations. Only those wait for the device."""

BEYOND_DOUBT = 1 / 30
"""A residual below this share of its tolerance ends a solve even if a dual lags. A weight can be so large
that rounding alone keeps its term's gap open."""

DIVERGED_FACTOR = 1e12
"""A solve has diverged when its objective is this many times the least that it has had."""

History = dict[str, list[float]]


@dataclass(frozen=True, eq=False)
class Result:
    """The result of `reconstruct` or `solve`, or what a callback sees on the way.

    Attributes:
        image: The frames, `(..., T, H, W)` or `(..., T, D, H, W)`.
        converged: Whether the stopping rule was met.
        history: Lists `iteration`, `objective`, `residual`, `change` and `seconds`, with an entry for each
            check. The seconds count from the start of the solve, less those spent in a callback.
        state: The solver's variables. Pass the result as `start` to go on from them.
        components: Further unknowns of the prior: for `LPlusS` it is `(S,)`, and L is `image - S`.
    """

    image: Tensor
    converged: bool
    history: History
    state: State
    components: tuple[Tensor, ...] = ()

    @property
    def iterations(self) -> int:
        """The number of iterations that were made."""
        return self.state.iteration


Callback = Callable[[Result], bool | None]
"""A function that gets the result so far at each check of a solve. True from it stops the solve."""


def _measure(problem: Problem, old: Tensor, new: State, dual_moves: list[Tensor]) -> Tensor:
    """Return the squared moves of x and of each dual, and then their squared sizes, for each of the batch."""
    keep = len(problem.batch)
    move = square_norm(torch.sub(new.x, old, out=out_like(old)), keep)
    dual_sizes = (dual_size(term, dual, keep) for term, dual in zip(problem.terms, new.duals, strict=True))
    return torch.stack([move, *dual_moves, problem.square_size(new.x, keep), *dual_sizes])


def _read(score: Tensor, squares: Tensor, steps: Tensor) -> list[float]:
    """Wait for the device once. Return the score, and the residual and the change of the worst of the batch.

    The residual is the iteration's move in x and all the duals, each in the metric of its step,
    relative to their size. It is 0 only at a minimiser, and bounds the error in its conditions.
    """
    count = steps.shape[0]
    tiny = torch.finfo(steps.dtype).tiny
    numbers = np.array(torch.cat([score.reshape(1), steps.reshape(-1), squares.reshape(-1)]).tolist())
    step_sizes = numbers[1 : 1 + steps.numel()].reshape(count, -1)
    moves, sizes = numbers[1 + steps.numel() :].reshape(2, count, -1)
    with np.errstate(all="ignore"):  # the caller reports what is not finite
        ratios = step_sizes[0] / step_sizes
        residual = ((ratios * moves).sum(0) / ((ratios * sizes).sum(0) + tiny)).max()
        change = (moves[0] / (sizes[0] + tiny)).max()
    return [float(numbers[0]), math.sqrt(residual), math.sqrt(change)]


def _needs_no_gradient(state: State, has_stepped: bool) -> bool:
    """Tell whether the whole solve is known to need no gradient.

    With autograd on, that shows only after a step, which makes the variables depend on every input.
    """
    return (has_stepped or not torch.is_grad_enabled()) and not is_tracked(state.x, *state.duals)


@eager
@recycling()
def solve(
    problem: Problem,
    *,
    solver: str | PDHG = "pdhg",
    iterations: int = 1000,
    stop: str = "residual",
    tolerance: float | None = None,
    start: Result | State | Tensor | None = None,
    callback: Callback | None = None,
    progress: bool | str = False,
    in_place: bool = False,
    judge: Callable[[Tensor], Tensor] | None = None,
) -> Result:
    """Minimise a posed problem. Unlike `reconstruct`, it lets many solves share one estimate of the norms.

    Args:
        problem: The functional, from `Problem.pose`.
        solver: "pdhg", "staggered", "pdfp", or a `PDHG` with settings of its own.
        iterations: The count of iterations at which to stop, if the stopping rule is not met sooner.
        stop: The stopping rule, "residual" or "change", as in `reconstruct`.
        tolerance: The relative move below which that rule stops, as in `reconstruct`.
        start: An image, or an earlier `Result` with the same kinds of term. A `State` resumes its run, count
            and all, and ends exactly where an unbroken run would.
        callback: A function that gets the result so far at each check. True from it stops the solve.
        progress: Show a progress bar. A text is the bar's label.
        in_place: Save memory by overwriting the duals of the start and of what the callback gets.
        judge: A function that scores the image at each check. The history has its score in place of the
            objective.

    Raises:
        InputError: An argument is wrong.
        DivergenceError: The iterates grow without bound.
    """
    began = perf_counter()
    step = solver if isinstance(solver, PDHG) else SOLVERS[require_choice("solver", solver, SOLVERS)]
    default = TOLERANCES[require_choice("stopping rule", stop, TOLERANCES)]
    tolerance = default if tolerance is None else require_number("the tolerance", tolerance, least=0)
    iterations = require_count("the number of iterations", iterations)
    if isinstance(start, Result):
        start = start.state._replace(iteration=0)
    steps = step.steps(problem)
    state = problem.start(steps, start)
    if not step.adaptive:
        state = state._replace(steps=steps)
    del start
    history: History = {"iteration": [], "objective": [], "residual": [], "change": [], "seconds": []}
    least = math.inf
    converged = False
    may_overwrite = in_place
    first = state.iteration
    predicted = None

    def result() -> Result:
        image, *components = problem.parts(state.estimate)
        return Result(image, converged, history, state, tuple(components))

    label = progress if isinstance(progress, str) else None
    with tqdm(
        total=iterations, initial=state.iteration, desc=label, disable=not progress, leave=False
    ) as bar:
        while state.iteration < iterations and not converged:
            if type(problem) is Problem and _needs_no_gradient(state, state.iteration > first):
                problem = BoundProblem.of(problem)
            predict = problem.terms[0].operator
            checked = (state.iteration + 1) % CHECK_EVERY == 0 or state.iteration + 1 == iterations
            old = state.x
            moves = list[Tensor]()
            state = state._replace(estimate=old)  # lets go of the last estimate
            scored = checked and judge is None
            before = predict(old) if scored and predicted is None else predicted
            state = step(
                problem, state, in_place=may_overwrite, moves=moves if checked else None, predicted=before
            )
            predicted = predict(state.x) if scored else None
            may_overwrite = True
            bar.update()
            if not checked:
                continue
            with torch.no_grad():
                if judge:
                    score = judge(result().image)
                else:  # the estimate lies between two iterates, whose predictions the steps need anyway
                    assert before is not None and predicted is not None
                    before = before.lerp(predicted, 1 / step.RELAXATION)
                    score = problem.objective(state.estimate, state.duals, before)
                del before
                measures = _read(score, _measure(problem, old, state, moves), step.taken(problem, state))
            del old
            may_overwrite = in_place or callback is None
            seconds = perf_counter() - began
            for values, value in zip(history.values(), [state.iteration, *measures, seconds], strict=True):
                values.append(value)
            objective = measures[0]
            least = min(least, objective)
            if not all(map(math.isfinite, measures)) or objective > DIVERGED_FACTOR * least > 0:
                raise DivergenceError(
                    f"the solver diverged: the objective is {objective:g} at iteration {state.iteration}; "
                    "is each operator's adjoint right, and any denoiser stable?"
                )
            converged = history[stop][-1] < tolerance
            if converged and stop == "residual" and history[stop][-1] > BEYOND_DOUBT * tolerance:
                lags = lagging(problem, state, LARGEST_GAP * max(1, tolerance / default))
                if lags.any():
                    converged = False
                    state = state._replace(steps=step.tuned(problem, state, lags))
            bar.set_postfix({stop: f"{history[stop][-1]:.1e}"}, refresh=False)
            if callback is not None and callback(result()):
                break
            began = perf_counter() - seconds  # the clock stands still during the callback
    return result()
