"""A trial solves on most of a scan with some weights, and is scored by how well it predicts the rest."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from mrlr_torch.methods.journal import Journal, Watch
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.validation import HeldOut, Score, scores_once, split, wins
from mrlr_torch.numerics import square_norm
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.scan import BaseScan, Scan
from mrlr_torch.solvers import PDHG, Problem, Result, State
from mrlr_torch.solvers.staggered import StaggeredPDHG

log = logging.getLogger(__name__)

TOLERANCE = 5e-3
"""A trial that runs to its end stops at this tolerance, since trials only have to be ranked."""

MOST_ITERATIONS = 200
"""A trial makes at most this many iterations."""

SOLVER = StaggeredPDHG(tau_share=0.6)
"""With the usual primal step the iterates swing about the minimiser, by more than two trials differ."""

FIRST_ITERATIONS = 30
"""A solve from nothing can be scored after this many iterations."""

SETTLED_ITERATIONS = 40
"""The first trial makes at least this many iterations. Whatever it has left to gain, the next one would take
for a merit of its weights."""

LATER_ITERATIONS = 10
"""Each later trial goes on from the best so far, and makes at least this many iterations."""

STILL_MOVING = 1e-2
"""A trial makes more than its least iterations while each check moves its error by this share."""

PLAIN_STILL_MOVING = 3e-3
"""That share for `PlainTrials`, which converge more slowly."""

MARGIN = 2e-3
"""Other weights have to lower the error by this share, which is about how exactly a trial is solved."""

USUAL_RELIEF = 1.2
"""Blurring the held-out views divides a good trial's error by more than this, if they show a real sample.
Views that were simulated from pixels need no blur, and gain less or lose."""

GAIN_OF_RINGING = 0.12
"""An image that rings predicts a real sample's views better than the best trial by less than this share."""

NOISE_FLOOR = 2e-3
"""The noise counts as at least this share of the data's size, since no model is exact."""


class Trials:
    """The trials of one search. Calling it with weights makes the next one, and returns its score.

    That is its score on the `HeldOut.blurred` views, unless the blur gains less than `USUAL_RELIEF`.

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
        best: How well the best trial so far predicts the held-out views as they were measured.
        ranked: The score by which that trial was ranked.
        noise_level: How much of the data's noise reaches a pixel in a gradient step, which is the scale
            of a useful weight.
    """

    held: HeldOut | None
    solver: PDHG = SOLVER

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
        self.kept, self.held = self._split() or (setup.scan, None)
        self.problem = setup.pose(method, self.kept)
        self.noise_level = _noise_level(self.problem, setup.noise or setup.scan.noise())
        self.count = 0
        self.best = Score("no trial", math.inf)
        self.ranked = self.best
        self._least_as_measured = math.inf
        self._best_weights = torch.ones(())

    def __call__(self, weights: dict[str, Any]) -> Score:
        self.count += 1
        stage = f"{self.label} {self.count}"
        name = ", ".join(f"{key} {weight:g}" for key, weight in weights.items())
        posed = self.setup.with_prior(self.problem, replace(self.method, **weights))
        term_weights = torch.stack([term.weight.mean() for term in posed.penalties])
        scores = self._scores(stage, name, lambda: self._attempt(stage, posed, term_weights))
        score = _deciding(scores)
        log.debug("%s: %s predicts the held-out data within %.5f", stage, name, score.error)
        self._least_as_measured = min(self._least_as_measured, scores[0].error)
        if score.error < self.ranked.error:
            self.best = scores[0]
            self.ranked = score
            self._best_weights = term_weights
        return score

    def may_be_of_pixels(self) -> bool:
        """Tell whether some trial predicts the views as they were measured far better than the best does."""
        return self._least_as_measured < (1 - GAIN_OF_RINGING) * self.best.error

    def is_better(self, challenger: Score, incumbent: Score) -> bool:
        """Return whether one trial wins the paired test against another."""
        return wins(self.journal, f"the weights of {self.title}", challenger, incumbent, MARGIN)

    def close(self) -> None:
        """Let go of the best trial's state."""
        self.journal.hold(self.label, None)

    def _split(self) -> tuple[BaseScan, HeldOut] | None:
        return split(self.setup.scan, self.method.backend)

    @cached_property
    def _tests(self) -> list[HeldOut]:
        """The held-out views as they were measured, and any X-ray views again as they are blurred."""
        held = cast(HeldOut, self.held)
        return [held, held.blurred()] if isinstance(held.scan, Scan) else [held]

    def _scores(self, stage: str, name: str, attempt: Callable[[], list[Score]]) -> list[Score]:
        """Return a trial's score in each of the tests, from the journal if it has them."""
        return scores_once(self.journal, f"{stage} scores", [name] * len(self._tests), attempt)

    def _attempt(self, stage: str, posed: Problem, term_weights: Tensor) -> list[Score]:
        """Solve one trial, and keep its state if it is the best so far."""
        start: State | Tensor | None = self.setup.first_image(self.method)
        if self.count > 1:
            factors = (term_weights / self._best_weights).nan_to_num(1)
            start = _rescaled(self.journal.held(self.label), factors)
        result = self._solve(stage, posed, start, self._watch())
        predicted = self._tests[0].operator(result.image)
        scores = [test.score_views(stage, predicted) for test in self._tests]
        if self.count == 1 or _deciding(scores).error < self.ranked.error:
            self.journal.hold(self.label, result.state)
        return scores

    def _watch(self) -> Watch:
        """Return the rule that ends the trial which is about to be solved."""
        predict = self._tests[0].operator
        judge = self._tests[-1].scan.judge()
        least = SETTLED_ITERATIONS if self.count == 1 else LATER_ITERATIONS
        return Watch(lambda image: judge(predict(image)).nan_to_num(), least, STILL_MOVING)

    def _solve(self, stage: str, posed: Problem, start: Any, watch: Watch | None = None) -> Result:
        limit = min(self.method.iterations, MOST_ITERATIONS)
        bar = self.progress and stage
        return self.journal.solve_watched(
            watch, stage, posed, limit, start, solver=self.solver, tolerance=TOLERANCE, progress=bar
        )


class PlainTrials(Trials):
    """The trials of a joint search, by plain PDHG. Lone views are held out, and scored as measured."""

    solver = PDHG()

    def _split(self) -> tuple[BaseScan, HeldOut] | None:
        scan = self.setup.scan
        if not isinstance(scan, Scan) or not scan.periodic:
            return super()._split()
        parts = replace(scan, periodic=False).hold_out()
        if parts is None:
            return None
        return replace(parts[0], periodic=True), HeldOut(parts[1].compacted(), self.method.backend)

    @cached_property
    def _tests(self) -> list[HeldOut]:
        return [cast(HeldOut, self.held)]

    def _scores(self, stage: str, name: str, attempt: Callable[[], list[Score]]) -> list[Score]:
        return scores_once(self.journal, stage, [name], attempt)

    def _watch(self) -> Watch:
        least = FIRST_ITERATIONS if self.count == 1 else LATER_ITERATIONS
        return super()._watch()._replace(least=least, gain=PLAIN_STILL_MOVING)


def _deciding(scores: list[Score]) -> Score:
    """Return the score by which a trial is ranked, from those on measured and any blurred views."""
    if len(scores) == 1:
        return scores[0]
    measured, blurred = scores
    return min(replace(measured, error=measured.error / USUAL_RELIEF), blurred, key=float)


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
