"""A trial solves on most of a scan with some weights, and is scored by how well it predicts the rest."""

import logging
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mrlr_torch.methods.journal import Journal, Watch
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.validation import HeldOut, Score, scores_once, split, wins
from mrlr_torch.numerics import square_norm
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.solvers import Problem, Result, State

log = logging.getLogger(__name__)

TOLERANCE = 5e-3
"""A trial that runs to its end stops at this tolerance, since trials only have to be ranked."""

MOST_ITERATIONS = 200
"""A trial makes at most this many iterations."""

FIRST_ITERATIONS = 30
"""The first trial starts from nothing, and makes at least this many iterations."""

LATER_ITERATIONS = 10
"""Each later trial goes on from the best so far, and makes at least this many iterations."""

STILL_MOVING = 3e-3
"""A trial makes more than its least iterations while each check moves its error by this share."""

MARGIN = 2e-3
"""Other weights have to lower the error by this share, which is about how exactly a trial is solved."""

NOISE_FLOOR = 2e-3
"""The noise counts as at least this share of the data's size, since no model is exact."""


class Trials:
    """The trials of one search. Calling it with weights makes the next one, and returns its score.

    Args:
        setup: What is solved.
        method: The method, whose open weights each trial fills in.
        label: The journal keeps trial N under "label N", and the best one's state under "label".
        journal: The run's journal.
        progress: Show a progress bar for each trial.
        title: What the verdicts call the method, if not by its name.

    Attributes:
        kept: The part of the scan that the trials see.
        held: The part that scores them, or None if the scan has too little data to hold any out.
        best: The lowest score so far.
        noise_level: How much of the data's noise reaches a pixel in a gradient step, which is the scale
            of a useful weight.
    """

    held: HeldOut | None

    def __init__(
        self,
        setup: ProblemSetup,
        method: Method,
        label: str,
        journal: Journal,
        progress: bool,
        title: str = "",
    ) -> None:
        self.setup = setup
        self.method = method
        self.label = label
        self.journal = journal
        self.progress = progress
        self.title = title or method.name
        self.kept, self.held = split(setup.scan, method.backend) or (setup.scan, None)
        self.problem = setup.pose(method, self.kept)
        self.noise_level = _noise_level(self.problem, setup.noise or setup.scan.noise())
        self.count = 0
        self.best = Score("no trial", math.inf)
        self._best_weights = torch.ones(())

    def __call__(self, weights: dict[str, Any]) -> Score:
        self.count += 1
        stage = f"{self.label} {self.count}"
        name = ", ".join(f"{key} {weight:g}" for key, weight in weights.items())
        posed = self.setup.with_prior(self.problem, replace(self.method, **weights))
        term_weights = torch.stack([term.weight.mean() for term in posed.penalties])
        [score] = scores_once(
            self.journal, stage, [name], lambda: [self._attempt(stage, posed, term_weights)]
        )
        log.debug("%s: %s predicts the held-out data within %.5f", stage, name, score.error)
        if score.error < self.best.error:
            self.best = score
            self._best_weights = term_weights
        return score

    def is_better(self, challenger: Score, incumbent: Score) -> bool:
        """Return whether one trial wins the paired test against another."""
        return wins(self.journal, f"the weights of {self.title}", challenger, incumbent, MARGIN)

    def close(self) -> None:
        """Let go of the best trial's state."""
        self.journal.hold(self.label, None)

    def _attempt(self, stage: str, posed: Problem, term_weights: Tensor) -> Score:
        """Solve one trial, and keep its state if it is the best so far."""
        held = self.held
        assert held is not None
        least = FIRST_ITERATIONS
        start: State | Tensor | None = self.setup.first_image(self.method)
        if self.count > 1:
            factors = (term_weights / self._best_weights).nan_to_num(1)
            start = _rescaled(self.journal.held(self.label), factors)
            least = LATER_ITERATIONS
        judge = held.scan.judge()
        watch = Watch(lambda image: judge(held.operator(image)).nan_to_num(), least, STILL_MOVING)
        result = self._solve(stage, posed, start, watch)
        error = result.history["objective"][-1]
        if self.count == 1 or error < self.best.error:
            self.journal.hold(self.label, result.state)
        return replace(held.score(stage, result.image), error=error)

    def _solve(self, stage: str, posed: Problem, start: Any, watch: Watch | None = None) -> Result:
        limit = min(self.method.iterations, MOST_ITERATIONS)
        bar = self.progress and stage
        return self.journal.solve_watched(
            watch, stage, posed, limit, start, tolerance=TOLERANCE, progress=bar
        )


def _noise_level(problem: Problem, deviation: float) -> float:
    """Return the standard deviation that noise in the data gives a pixel of the data term's gradient."""
    data = problem.misfit.data
    floor = NOISE_FLOOR * (square_norm(data) / data.numel()).sqrt()
    noise = seeded_noise(data) * (deviation * problem.factor).maximum(floor)
    gradient = problem.fit.operator.adjoint(noise)
    return float((square_norm(gradient) / gradient.numel()).sqrt())


def _rescaled(state: State, factors: Tensor) -> State:
    """Return a start for weights with these factors. A penalty's dual is in proportion to its weight."""
    of_data, *of_penalties = state.duals
    duals = of_data.clone(), *(dual * factor for dual, factor in zip(of_penalties, factors, strict=True))
    balance = factors.log().mean().exp().sqrt()
    steps = torch.cat([state.steps[:1] / balance, state.steps[1:] * balance])
    return state._replace(duals=duals, steps=steps, iteration=0)
