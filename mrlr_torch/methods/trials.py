"""A trial solves on most of a scan, and is judged by how well it predicts the rest."""

import logging
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mrlr_torch.methods.journal import Journal, Watch
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.subject import Subject
from mrlr_torch.numerics import square_norm
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.scan import BaseScan
from mrlr_torch.solvers import Problem, Result, State

log = logging.getLogger(__name__)

TOLERANCE = 5e-3
"""A trial that runs to its end stops at this tolerance, since trials only have to be ranked."""

ITERATIONS = 200
"""A trial makes at most this many iterations."""

FIRST_ITERATIONS = 30
"""The first trial starts from nothing, and makes at least this many iterations."""

LATER_ITERATIONS = 10
"""Each later trial goes on from the best so far, and makes at least this many iterations."""

GAIN = 3e-3
"""A trial makes more than its least iterations while each check moves its error by this share."""

NOISE_FLOOR = 2e-3
"""The noise counts as at least this share of the data's size, since no model is exact."""


class Trials:
    """Call it with weights for the error on the held-out data. The journal keeps each under `label N`.

    Attributes:
        held: None if the scan has too little data to hold any out.
        noise_level: How much of the data's noise reaches a pixel in a gradient step, which is the scale
            of a useful weight.
    """

    held: BaseScan | None

    def __init__(
        self, subject: Subject, method: Method, label: str, journal: Journal, progress: bool
    ) -> None:
        self.method = method
        self.label = label
        self.journal = journal
        self.progress = progress
        kept, held = subject.scan.hold_out() or (subject.scan, None)
        self.held = held and held.compacted()
        self.problem = subject.pose(method, kept)
        self.kept = kept
        self.subject = subject
        self.count = 0
        self.predict = (self.held or kept).operator(method.backend)
        self.least = math.inf
        self.best_weights = torch.ones(())
        data = self.problem.misfit.data
        deviation = subject.noise or subject.scan.noise()
        floor = NOISE_FLOOR * (square_norm(data) / data.numel()).sqrt()
        pull = self.problem.fit.operator.adjoint(
            seeded_noise(data) * (deviation * self.problem.factor).maximum(floor)
        )
        self.noise_level = float((square_norm(pull) / pull.numel()).sqrt())

    def __call__(self, weights: dict[str, Any]) -> float:
        self.count += 1
        stage = f"{self.label} {self.count}"
        posed = self.subject.with_prior(self.problem, replace(self.method, **weights))
        own = torch.stack([term.weight.mean() for term in posed.penalties])
        error = float(self.journal.once(stage, lambda: self._attempt(stage, posed, own)))
        log.debug("%s: %s predicts the held-out data within %.5f", stage, weights, error)
        if error < self.least:
            self.least = error
            self.best_weights = own
        return error

    def close(self) -> None:
        """Let go of the best trial's state."""
        self.journal.hold(self.label, None)

    def _attempt(self, stage: str, posed: Problem, weights: Tensor) -> Tensor:
        assert self.held is not None
        judge = self.held.judge()
        least = FIRST_ITERATIONS
        start: State | Tensor | None = self.subject.first_image(self.method)
        if self.count > 1:
            start = _rescaled(self.journal.held(self.label), (weights / self.best_weights).nan_to_num(1))
            least = LATER_ITERATIONS
        watch = Watch(lambda image: judge(self.predict(image)).nan_to_num(), least, GAIN)
        result = self._solve(stage, posed, start, watch)
        error = torch.tensor(result.history["objective"][-1], dtype=torch.float64)
        if self.count == 1 or error < self.least:
            self.journal.hold(self.label, result.state)
        return error

    def _solve(self, stage: str, posed: Problem, start: Any, watch: Watch | None = None) -> Result:
        limit = min(self.method.iterations, ITERATIONS)
        bar = self.progress and stage
        return self.journal.solve_watched(
            watch, stage, posed, limit, start, tolerance=TOLERANCE, progress=bar
        )


def _rescaled(state: State, factors: Tensor) -> State:
    """Return a start for weights with these factors. A penalty's dual is in proportion to its weight."""
    data, *others = state.duals
    duals = data.clone(), *(dual * factor for dual, factor in zip(others, factors, strict=True))
    balance = factors.log().mean().exp().sqrt()
    steps = torch.cat([state.steps[:1] / balance, state.steps[1:] * balance])
    return state._replace(duals=duals, steps=steps, iteration=0)
