"""Choose a method's weights from the measurements alone, by predicting some that were held out."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.model import pose
from mrlr_torch.methods.preflight import sample_terms
from mrlr_torch.methods.settings import Method
from mrlr_torch.numerics import square_norm
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.priors import Prior
from mrlr_torch.scan import BaseScan
from mrlr_torch.solvers import Problem

log = logging.getLogger(__name__)

TRIALS = 9
"""With the final solve, that makes ten."""

STEP = 2.5
"""The ratio between neighbouring trials."""

TOLERANCE, ITERATIONS = 5e-3, 200
"""Trials only have to be ranked, and each starts from the last."""

CAUTION = 1.5
"""Held-out views see little of what no view sees, so they favour weights on the low side. The error
also climbs much faster below the best weight than above it. The weight in time gets no such factor:
frames that lack some of their views already lean too much on their neighbours."""

NOISE_FLOOR = 2e-3
"""Of the data's size. No model is exact, even of noiseless data."""


def with_weights(
    scan: BaseScan,
    method: Method,
    build: Callable[[Method], Prior],
    start: Tensor | None,
    journal: Journal,
    progress: bool,
) -> Method:
    """Fill in the open weights: by a search, or in proportion to a main weight that is given."""
    usual = proportions(method, scan.sequence_shape)
    open_weights = {key: unit for key, unit in usual.items() if getattr(method, key) in (None, "auto")}
    weights: dict[str, Any]
    if method.weight == "auto":
        weights = choose_weights(scan, method, open_weights, build, start, journal, progress)
        log.info("chose %s", " ".join(f"--{key.replace('_', '-')} {w:g}" for key, w in weights.items()))
    else:
        level = float(torch.tensor(method.weight, dtype=torch.float64).mean()) / usual["weight"]
        weights = {key: level * unit for key, unit in open_weights.items()}
    return replace(method, **weights)


def proportions(method: Method, shape: tuple[int, ...]) -> dict[str, float]:
    """The method's weights in their usual balance, for noise of unit variance in each pixel."""
    usual = dict(CATALOGUE[method.name].weights)
    usual["weight"] *= sample_terms(replace(method, weight=1.0), len(shape) - 1)[0].norm.noise_gain(shape)
    return {key: unit for key, unit in usual.items() if key != "time_weight" or shape[0] > 1}


def noise_level(scan: BaseScan, problem: Problem) -> float:
    """How much of the data's noise reaches a pixel in a gradient step: the scale of a useful weight."""
    data = problem.misfit.data
    floor = NOISE_FLOOR * (square_norm(data) / data.numel()).sqrt()
    noise = seeded_noise(data) * (scan.noise() * problem.factor).maximum(floor)
    return float((square_norm(problem.fit.operator.adjoint(noise)) / problem.like.numel()).sqrt())


def choose_weights(
    scan: BaseScan,
    method: Method,
    proportions: dict[str, float],
    build: Callable[[Method], Prior],
    start: Tensor | None,
    journal: Journal,
    progress: bool,
) -> dict[str, float]:
    """The weights named in `proportions`: first their common scale, then the balance between them."""
    parts = scan.hold_out()
    problem = pose(scan if parts is None else parts[0], method)
    level = noise_level(scan, problem)
    if parts is None or level == 0:
        log.warning("there is too little data to hold any out, so the weights follow its noise alone")
        return {key: level * unit for key, unit in proportions.items()}
    held, operator = parts[1], parts[1].operator(method.backend)
    trials = 0
    last: Any = start

    def weights(powers: Tensor, caution: float = 1.0) -> dict[str, float]:
        chosen = {}
        for (key, unit), power in zip(proportions.items(), powers.tolist(), strict=True):
            factor = 1 if key == "time_weight" else caution
            chosen[key] = float(f"{factor * level * unit * STEP**power:.3g}")  # as the log will show it
        return chosen

    def attempt(stage: str, trial: dict[str, float]) -> Tensor:
        nonlocal last
        posed = problem.with_prior(build(replace(method, **trial)))  # type: ignore[arg-type]
        limit = min(method.iterations, ITERATIONS)
        last = journal.solve(stage, posed, limit, last, tolerance=TOLERANCE, progress=progress and stage)
        error = held.residual(operator(last.image))
        log.debug("%s: %s predicts the held-out data within %.5f", stage, trial, error)
        return error

    def score(powers: Tensor) -> float:
        nonlocal trials
        trials += 1
        return float(journal.once(f"trial {trials}", lambda: attempt(f"trial {trials}", weights(powers))))

    # All together, then the last alone, then the first alone; with two weights, one of them is enough.
    axes = torch.eye(len(proportions))
    directions = [axes.sum(0), axes[-1], axes[0]][: len(axes)]
    return weights(minimise(score, directions, TRIALS), CAUTION)


def minimise(score: Callable[[Tensor], float], directions: list[Tensor], budget: int) -> Tensor:
    """From 0, walk downhill in whole steps along each direction in turn, with at most `budget` scores.

    Where a walk has bracketed the minimum, a parabola places it between the steps.
    """
    point = refinement = torch.zeros_like(directions[0])
    best, budget = score(point), budget - 1
    for direction in directions:
        line, at = {0: best}, 0
        while budget and (unseen := [n for n in (at - 1, at + 1) if n not in line]):
            line[unseen[0]], budget = score(point + unseen[0] * direction), budget - 1
            if line[unseen[0]] < line[at]:
                at = unseen[0]
        point, best = point + at * direction, line[at]
        below, above = line.get(at - 1, math.nan), line.get(at + 1, math.nan)
        if below + above > 2 * best:
            refinement = refinement + direction * (below - above) / (2 * (below + above - 2 * best))
    return point + refinement
