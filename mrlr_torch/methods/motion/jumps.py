"""Find the times at which the deformation field jumps, as at a crack or a slip.

A field that is smooth in time cannot follow a jump, so the misfit's gradients in the displacement have
opposite signs before it and after it. Whatever else a model misses changes slowly from one instant to the
next. An instant is a group of views with nearly the same time.
"""

import math
from dataclasses import replace

import torch
from torch.nn.functional import max_pool1d, pad

from mrlr_torch.methods.motion.deformation import at_nodes, splines
from mrlr_torch.methods.motion.descent import Descent
from mrlr_torch.methods.motion.levels import view_times
from mrlr_torch.methods.motion.model import MotionModel
from mrlr_torch.operators import Projector

POOLING_NODES = 7
"""The gradients are pooled on a grid with this many nodes across, since a jump moves whole parts."""

COMPARED_INSTANTS = 2
"""The gradients of this many instants before a time are compared with those of as many after it."""

MIN_SCORE_RATIO = 5.0
"""A jump's score is more than this many times the median score. That of smooth motion stays below.

The score of a time is the squared difference of the gradients on its two sides, averaged over the regions.
"""

VARIANCE_FLOOR = 0.3
"""A region's squared differences are divided by their mean in time, plus this share of all regions' mean.

Without the floor, regions of air would decide.
"""

PEAK_RADIUS = 6
"""A jump has the highest score within this many instants on either side."""

SAME_JUMP_INSTANTS = 3
"""A peak within this many instants of a known jump is taken for that jump."""

REFINING_INSTANTS = 3
"""A jump's time is refined among the views within this many instants of it."""

JUST_BEFORE = 1e-6
"""This share of the scan before a jump, the sample has not jumped and has not moved otherwise either."""


def suspected_jumps(descent: Descent) -> list[float]:
    """Return the times at which the views suggest a jump that the fitted deformation field lacks."""
    instants = sum(len(batch.times) for batch in descent.batches)
    if descent.scan.periodic or instants < 4 * COMPARED_INSTANTS:
        return []
    times, gradients = descent.gradients_by_instant()
    grids = [splines(torch.linspace(0, 1, n), POOLING_NODES).to(gradients) for n in gradients.shape[2:]]
    pooled = at_nodes(gradients, grids).flatten(1).cpu().double()
    sums = pad(pooled.cumsum(0), (0, 0, 1, 0))
    width = COMPARED_INSTANTS
    squares = (sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]).square()
    scores = (squares / (squares.mean(0) + VARIANCE_FLOOR * squares.mean())).mean(1)
    peaks = scores == max_pool1d(scores[None], 2 * PEAK_RADIUS + 1, 1, PEAK_RADIUS)[0]
    midpoints = ((times[1:] + times[:-1]) / 2)[width - 1 : len(times) - width].cpu()
    found = midpoints[peaks & (scores > MIN_SCORE_RATIO * scores.median())].tolist()
    spacing = 1 / len(times)
    nearest = SAME_JUMP_INSTANTS * spacing
    return [time for time in found if all(abs(time - known) > nearest for known in descent.freedom.jumps)]


@torch.no_grad()
def with_exact_jumps(descent: Descent, backend: str) -> MotionModel:
    """Return the fitted model, with each jump in the gap between two views at which it fits the data best."""
    model = descent.model()
    instants = sum(len(batch.times) for batch in descent.batches)
    if not any(model.freedom.jumps):
        return model
    scan = model.scan.joined()
    jumps = list(model.freedom.jumps)
    when = view_times(model.scan)[0].flatten()[model.scan.distinct_views()]
    zoom = max(scan.geometry.image_shape) / max(model.image.shape)
    reach = math.ceil(REFINING_INSTANTS * len(when) / instants)
    g = replace(
        scan.geometry, image_shape=tuple(model.image.shape), pixel_size=zoom * scan.geometry.pixel_size
    )
    for number, jump in enumerate(jumps):
        if not jump:  # a jump at 0 lies between the reference scan and the first view
            continue
        middle = int(torch.searchsorted(when, jump))
        near = torch.arange(max(middle - reach, 0), min(middle + reach, len(when)))
        views = scan.regroup(near[None])
        projector = Projector(g.take(near.numpy()), backend)
        misfits = []
        for time in jump - JUST_BEFORE, jump:
            predicted = projector(model.at(torch.tensor([time])))
            misfits.append(views.weigh(predicted - views.data)[0].flatten(1).square().sum(1))
        misfit_before, misfit_after = misfits
        costs = (misfit_before - misfit_after).cumsum(0)[:-1].cpu()
        costs = costs.where(when[near].diff() > 0, torch.inf)  # no jump parts views of the same time
        if len(costs) and costs.min() < torch.inf:
            last_before = int(costs.argmin())
            jumps[number] = float(when[near][last_before : last_before + 2].mean())
    return replace(model, freedom=replace(model.freedom, jumps=tuple(jumps)))
