"""Search for the weights with the least error, in the same way for every method."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.jobs.benchmark.contenders import Weights
from mrlr_torch.methods.line_search import directions, walk

COARSE_STEP = 2.5
"""The search first changes the weights by this factor."""

FINE_STEP = 1.5
"""The factor of the last steps. The error is so flat near its minimum that a finer one gains half a percent.
"""

LEAP_FACTOR = 10.0
"""The factor by which a leap raises a weight. One that is far too small has no effect, and shows no slope."""

LEAP_TOLERANCE = 0.01
"""The leaps go on until the error exceeds the least so far by this share."""

MOST_LEAPS = 5
"""A weight that has no effect after this many leaps is taken to have none."""

TRIALS_A_WEIGHT = 20
"""The search makes at most this many trials for each weight."""

MIN_GAIN = 1e-3
"""A step is taken only if it lowers the error by this share, so that a weight without effect stays put."""


def tune(error_at: Callable[[Weights], float], start: Weights, first_error: float) -> None:
    """Call `error_at` with weights around a `start` whose error is known, in search of the least.

    Nothing is returned, so `error_at` has to keep the best weights that it is called with.
    """
    start = {key: weight for key, weight in start.items() if np.any(weight)}
    if not start:
        return
    search = _Search(error_at, start, first_error)
    search.descend(COARSE_STEP)
    search.leap()
    search.descend(COARSE_STEP)
    search.descend(FINE_STEP)


class _Search:
    """A walk over the logarithms of the factors on the weights, which tries no place twice."""

    def __init__(self, error_at: Callable[[Weights], float], start: Weights, first_error: float) -> None:
        self.error_at = error_at
        self.start = start
        self.budget = TRIALS_A_WEIGHT * len(start)
        self.best = torch.zeros(len(start))
        self.errors = {(0.0,) * len(start): first_error}

    def descend(self, factor: float) -> None:
        """Walk downhill with all weights together and then with each alone, until no step helps."""
        count = len(self.start)
        ways = directions(count)
        if count > 1:
            ways.append(torch.eye(count)[-2])  # `directions` leaves out this one
        steps = [math.log(factor) * way for way in ways]
        while True:
            move = walk(self._error_after, steps, self.budget, _is_lower)[0]
            if not move.any():
                return
            self.best += move

    def leap(self) -> None:
        """Raise each weight for as long as that does no harm, and stay where the error was least."""
        for step in math.log(LEAP_FACTOR) * torch.eye(len(self.start)):
            errors = [self._error_after(0 * step)]
            while errors[-1] <= (1 + LEAP_TOLERANCE) * min(errors) and len(errors) <= MOST_LEAPS:
                errors.append(self._error_after(len(errors) * step))
            self.best += int(np.argmin(errors)) * step

    def _error_after(self, move: Tensor) -> float:
        place = tuple(round(value, 3) for value in (self.best + move).tolist())
        if place not in self.errors:
            if len(self.errors) > self.budget:
                return math.inf
            pairs = zip(self.start.items(), np.exp(place), strict=True)
            weights = {key: (factor * np.array(weight)).tolist() for (key, weight), factor in pairs}
            self.errors[place] = self.error_at(weights)
        return self.errors[place]


def _is_lower(error: float, best: float) -> bool:
    return error < (1 - MIN_GAIN) * best
