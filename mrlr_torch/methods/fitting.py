"""The one loop that fits a model in time to the views: Adam, on a batch of instants at each step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mrlr_torch.numerics import full_precision
from mrlr_torch.numerics.adam import Adam
from mrlr_torch.numerics.scratch import recycling


class Update(NamedTuple):
    """One step of one unknown.

    Attributes:
        optimiser: The optimiser, which holds the unknown.
        gradient: The objective's gradient in the unknown.
        rate: The learning rate, before the schedule's factor.
        bounds: The range to which the unknown is clamped afterwards, if it has one.
    """

    optimiser: Adam
    gradient: Tensor
    rate: float
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True)
class Schedule:
    """The factor on the learning rates over a fit.

    Attributes:
        warm_up: The number of steps over which it rises to 1.
        decay: It falls to 0 over the last 1 / decay of the steps. With infinity it does not fall.
    """

    warm_up: int = 1
    decay: float = math.inf

    def factor(self, step: int, count: int) -> float:
        """Return the factor at a step, counted from 0, of `count` steps."""
        return min(1, (step + 1) / self.warm_up, self.decay * (1 - step / count))


class ModelFit(ABC):
    """The unknowns of a model in time, with the objective that ties them to the views."""

    schedule: Schedule

    @abstractmethod
    def batch_order(self) -> Iterator[int]:
        """Yield the number of the batch of instants that each step takes, without end."""

    @abstractmethod
    def updates(self, batch: int, step: int, count: int) -> list[Update]:
        """Return how each unknown is to move at a step, counted from 0, of `count` steps."""

    def descend(self, count: int) -> Iterator[None]:
        """Take `count` steps, and yield after each. Autograd has to be on, as it is within `fitting`."""
        for step, batch in zip(range(count), self.batch_order(), strict=False):
            factor = self.schedule.factor(step, count)
            for optimiser, gradient, rate, bounds in self.updates(batch, step, count):
                optimiser.step(gradient, factor * rate)
                if bounds:
                    optimiser.values.detach().clamp_(*bounds)
            yield


Take = Callable[[Iterator[None]], None]
"""A function that takes all the steps of a `ModelFit.descend`."""


@contextmanager
def fitting(
    label: str, total: int, device: torch.device, progress: bool, pause: Callable[[], None]
) -> Iterator[Take]:
    """Turn autograd on, whatever the caller's mode is, and yield a function that takes steps under a bar.

    Args:
        label: The title of the progress bar.
        total: The number of steps that the bar expects.
        device: Where the fit runs.
        progress: Show the bar.
        pause: Called after each step, so that the run can save a checkpoint or stop.
    """
    bar = tqdm(total=total, desc=label, disable=not progress, leave=False)

    def take(steps: Iterator[None]) -> None:
        for _ in steps:
            bar.update()
            pause()

    with bar, recycling(), full_precision(device), torch.inference_mode(False), torch.enable_grad():
        yield take
