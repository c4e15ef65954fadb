"""Fit the steps of each voxel to views that each have their own time.

The objective is that of the frames, with their weights: on steps, total variation has a closed form.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count as count_from
from typing import NamedTuple

import torch
from torch import Tensor

from mrlr_torch.methods.events.instants import Instants
from mrlr_torch.methods.events.steps import Steps
from mrlr_torch.methods.fitting import ModelFit, Schedule, Update, fitting
from mrlr_torch.numerics.adam import Adam

STEPS = 160
"""The number of steps of Adam."""

TIME_RATE = 0.5
"""The learning rate of the events' times, as a share of their width."""

HEIGHT_RATE = 0.008
"""The learning rate of the heights and the level, as a share of the typical height."""

MOMENTA = (0.8, 0.98)
"""The decay rates of Adam's two means. The events narrow quickly, so old gradients soon mislead."""

ADAM_FLOOR = 1e-20
"""What Adam adds to the size of a gradient before it divides by it."""

WIDEST = 1 / 48
"""The events begin with this share of the scan's length as their width, so that they see far."""

NARROWING = 1.5
"""The events have reached their final width after 1 / NARROWING of the steps."""

FEWEST_INSTANTS = 3
"""With fewer instants than this, the views cannot tell when an event happens."""

GOLDEN_SHARE = 0.38
"""Successive steps take batches that lie about this share of their number apart, to spread evenly."""

SMOOTH_BELOW = 0.02
"""Total variation is quadratic below this share of the typical height."""


class EdgeCost(NamedTuple):
    """The total variation in space that the fit adds to half the squared residuals.

    Attributes:
        weight: Its weight for the time of one view, perhaps for each voxel.
        reference: The image whose own edges cost nothing.
    """

    weight: Tensor
    reference: Tensor


def fit_steps(
    first: Steps, batches: list[Instants], edges: EdgeCost, progress: bool, pause: Callable[[], None]
) -> Steps:
    """Return the steps moved to where the views show them.

    Args:
        first: The steps that reconstructed frames show.
        batches: The views, each once.
        edges: The prior.
        progress: Show a progress bar.
        pause: Called after each step of Adam.
    """
    if not first.heights.any() or sum(len(batch.times) for batch in batches) < FEWEST_INSTANTS:
        return first
    with fitting("events", STEPS, first.level.device, progress, pause) as take:
        fit = _StepFit(first, batches, edges)
        take(fit.descend(STEPS))
        return fit.fitted()


class _StepFit(ModelFit):
    """The fit of each voxel's level, heights and times. The events get narrower as it goes on."""

    schedule = Schedule(decay=3)

    def __init__(self, first: Steps, batches: list[Instants], edges: EdgeCost) -> None:
        self.batches = batches
        self.edges = edges
        instants = torch.cat([batch.times for batch in batches]).sort().values
        start = float(instants[0])
        end = float(instants[-1])
        self.span = start, end
        self.widest = max(WIDEST * (end - start), first.width)
        self.narrowest = float(instants.diff().mean()) / 2
        self.present = first.heights != 0
        self.height = float(first.heights[self.present].abs().mean())
        self.times, self.heights, self.level = (
            Adam(values.contiguous().clone().requires_grad_(), MOMENTA, ADAM_FLOOR)
            for values in (first.times, first.heights, first.level)
        )

    def batch_order(self) -> Iterator[int]:
        """Stride through the batches so as to meet them all, and never two neighbours in turn."""
        count = len(self.batches)
        stride = next(n for n in count_from(round(GOLDEN_SHARE * count) or 1) if math.gcd(n, count) == 1)
        return (step * stride % count for step in count_from())

    def updates(self, batch: int, step: int, count: int) -> list[Update]:
        width = self.widest * (self.narrowest / self.widest) ** min(1, NARROWING * (step / count))
        steps = self._steps(width)
        views = self.batches[batch]
        residual = views.projector(steps.at(views.times)) - views.data
        misfit = (views.weights * residual**2).sum() / 2
        loss = (len(self.batches) * misfit + self._variation(steps)) / self.height**2
        unknowns = self.times.values, self.heights.values, self.level.values
        of_times, of_heights, of_level = torch.autograd.grad(loss, unknowns)
        return [
            Update(self.times, of_times, TIME_RATE * width, self.span),
            Update(self.heights, of_heights, HEIGHT_RATE * self.height),
            Update(self.level, of_level, HEIGHT_RATE * self.height),
        ]

    def fitted(self) -> Steps:
        """Return the steps at their final width."""
        steps = self._steps(self.narrowest)
        return replace(
            steps, level=steps.level.detach(), heights=steps.heights.detach(), times=steps.times.detach()
        )

    def _steps(self, width: float) -> Steps:
        return Steps(self.level.values, self.heights.values * self.present, self.times.values, width)

    def _variation(self, steps: Steps) -> Tensor:
        """Return the total variation in space, summed over time.

        Each state pays for its edges while it lasts. Neighbours that step alike pay for the time between.
        """
        start, end = self.span
        states = torch.cat([(steps.level - self.edges.reference)[None], steps.heights]).cumsum(0)
        borders = torch.where(steps.heights != 0, steps.times.detach(), end)
        first = torch.full_like(borders[:1], start)
        last = torch.full_like(borders[:1], end)
        durations = borders.diff(dim=0, prepend=first, append=last).relu()
        smallest = SMOOTH_BELOW * self.height
        of_states, of_times = states.new_tensor([smallest, smallest * steps.width]) ** 2
        heights = steps.heights.detach()
        for axis in range(1, states.ndim):
            neighbours = _next(heights, axis)
            shared = heights.abs().minimum(neighbours.abs()) * (heights * neighbours > 0)
            of_times = of_times + (shared * (_next(steps.times, axis) - steps.times)) ** 2
            of_states = of_states + (_next(states, axis) - states) ** 2
        return (self.edges.weight * ((durations * of_states**0.5).sum(0) + (of_times**0.5).sum(0))).sum()


def _next(values: Tensor, axis: int) -> Tensor:
    """Return each value's neighbour along an axis. The last is its own."""
    return torch.cat([values.narrow(axis, 1, values.shape[axis] - 1), values.narrow(axis, -1, 1)], axis)
