"""Fit the steps of each voxel by Adam, against views that each have their own time.

The objective is that of the frames, with their weights: on steps, total variation has a closed form.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.methods.events.steps import Steps
from mrlr_torch.numerics.adam import Adam
from mrlr_torch.operators import Projector
from mrlr_torch.scan import Scan
from mrlr_torch.scan.frames import Frames

STEPS = 160
"""Adam takes this many steps."""

INSTANTS_A_FRAME = 2
"""Views are grouped into this many instants for each frame."""

FEWEST_INSTANTS = 256
"""A short scan gets up to this many instants all the same, which is one for each view in most."""

BATCHES = 8
"""A step takes one of this many interleaved sets of instants."""

TIME_RATE = 0.5
"""The times move at this rate, as a share of the steps' width."""

HEIGHT_RATE = 0.008
"""The heights and the level change at this rate, as a share of the typical height."""

MOMENTA = (0.8, 0.98)
"""Adam's means forget this slowly. The steps narrow quickly, so old gradients soon mislead."""

WIDEST = 1 / 48
"""The steps begin with this share of the scan's length as their width, so that they see far."""

SMALL = 0.02
"""Total variation is quadratic below this share of the typical height."""


class Instants(NamedTuple):
    """These groups of views have their `places` among a scan's flattened `(T, views)`, and their times."""

    projector: Projector
    data: Tensor
    weights: Tensor
    times: Tensor
    places: Tensor


class Penalty(NamedTuple):
    """These weights count against half the squared residuals.

    Attributes:
        edges: The weight of total variation in space for the time of one view, perhaps for each voxel.
        reference: The image whose own edges cost nothing, if there is one.
    """

    edges: Tensor
    reference: Tensor | float


def view_numbers(scan: Scan) -> Tensor:
    """Return when each of `(T, views)` was taken, in views. Frames that came ready-made count as instants."""
    order = scan.acquisition_order().float()
    return order.mean(1, keepdim=True).expand_as(order) if scan.view_index is None else order


def instants_of(scan: Scan, backend: str) -> list[Instants]:
    """Return batches that hold each view once."""
    when = view_numbers(scan).flatten()
    first = scan.distinct_views()
    counts = when[first].unique_consecutive(return_counts=True)[1]
    if len(counts) > (most := max(INSTANTS_A_FRAME * scan.geometry.frames, FEWEST_INSTANTS)):
        counts = torch.linspace(0, len(first), most + 1).round().long().diff()
    places, real = map(
        torch.from_numpy, Frames(first.numpy(), np.ones(len(first), bool), counts.numpy()).padded()
    )
    batches = []
    count = min(len(counts), max(BATCHES, 2 * len(counts) // scan.geometry.frames))
    for chosen in (slice(n, None, count) for n in range(count)):
        part = scan.regroup(places[chosen]).reweighted(real[chosen])
        times = ((when[places] * real).sum(1) / counts)[chosen].to(scan.data)
        assert part.ray_weights is not None
        batches.append(Instants(part.operator(backend), part.data, part.ray_weights, times, places[chosen]))
    return batches


def fit_steps(first: Steps, batches: list[Instants], penalty: Penalty, pause: Callable[[], None]) -> Steps:
    """Return the steps moved to where the views show them. They get narrower as the fit goes on."""
    when = torch.cat([batch.times for batch in batches]).sort().values
    start = float(when[0])
    end = float(when[-1])
    spacing = float(when.diff().mean())
    present = first.heights != 0
    if not present.any() or len(when) < 3:
        return first
    height = float(first.heights[present].abs().mean())
    widest = max(WIDEST * (end - start), first.width)
    narrowest = spacing / 2
    with torch.inference_mode(False), torch.enable_grad():
        times, heights, level = (
            each.contiguous().clone().requires_grad_() for each in (first.times, first.heights, first.level)
        )
        optimisers = [Adam(each, MOMENTA, 1e-20) for each in (times, heights, level)]
        stride = _stride(len(batches))
        for number in range(STEPS):
            done = number / STEPS
            batch = batches[number * stride % len(batches)]
            width = widest * (narrowest / widest) ** min(1, 1.5 * done)
            fade = min(1, 3 * (1 - done))
            steps = Steps(level, heights * present, times, width)
            misfit = (batch.weights * (batch.projector(steps.at(batch.times)) - batch.data) ** 2).sum() / 2
            loss = (len(batches) * misfit + _variation(steps, penalty, (start, end), height)) / height**2
            rates = TIME_RATE * width, HEIGHT_RATE * height, HEIGHT_RATE * height
            gradients = torch.autograd.grad(loss, (times, heights, level))
            for optimiser, gradient, rate in zip(optimisers, gradients, rates, strict=True):
                optimiser.step(gradient, rate * fade)
            times.detach().clamp_(start, end)
            pause()
    return replace(
        first, level=level.detach(), heights=heights.detach() * present, times=times.detach(), width=narrowest
    )


def _stride(count: int) -> int:
    """Return a step through so many batches that meets them all, and never two neighbours in turn."""
    return next(n for n in range(round(0.38 * count) or 1, count + 2) if math.gcd(n, count) == 1)


def _variation(steps: Steps, penalty: Penalty, ends: tuple[float, float], height: float) -> Tensor:
    """Return the total variation in space, summed over time.

    Each state pays for its edges while it lasts. Neighbours that step alike pay for the time between.
    """
    states = torch.cat([(steps.level - penalty.reference)[None], steps.heights]).cumsum(0)
    borders = torch.where(steps.heights != 0, steps.times.detach(), ends[1])
    lasting = borders.diff(
        dim=0, prepend=torch.full_like(borders[:1], ends[0]), append=torch.full_like(borders[:1], ends[1])
    ).relu()
    of_states, of_times = states.new_tensor([SMALL * height, SMALL * height * steps.width]) ** 2
    for axis in range(1, states.ndim):
        heights = steps.heights.detach()
        others = _next(steps.heights.detach(), axis)
        shared = heights.abs().minimum(others.abs()) * (heights * others > 0)
        of_times = of_times + (shared * (_next(steps.times, axis) - steps.times)) ** 2
        of_states = of_states + (_next(states, axis) - states) ** 2
    return (penalty.edges * ((lasting * of_states**0.5).sum(0) + (of_times**0.5).sum(0))).sum()


def _next(values: Tensor, axis: int) -> Tensor:
    """Return each value's neighbour along an axis. The last is its own."""
    return torch.cat([values.narrow(axis, 1, values.shape[axis] - 1), values.narrow(axis, -1, 1)], axis)
