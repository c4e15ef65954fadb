"""Find when the paths jump, as at a crack or a slip.

Smooth paths cannot follow a jump, so the views before it and after it pull them in opposite ways. What
else a model misses changes slowly from one instant to the next.
"""

import math
from dataclasses import replace

import torch
from torch.nn.functional import max_pool1d, pad

from mrlr_torch.methods.motion.deformation import STEP_HEIGHT, at_nodes, splines
from mrlr_torch.methods.motion.descent import Descent
from mrlr_torch.methods.motion.levels import view_times
from mrlr_torch.methods.motion.model import Model
from mrlr_torch.operators import Projector

REGIONS = 7
"""The pulls are pooled over a grid with this many nodes across, since a jump moves whole parts."""

SIDE = 2
"""This many instants on either side of a time are compared."""

STANDS_OUT = 5.0
"""At a jump the pulls differ this many times as much as usual, in squares. Smooth motion stays below."""

FLOOR = 0.3
"""Each region's usual difference counts as at least this share of the mean, or air would decide."""

NEAR = 3
"""A jump's time is refined among the views within this many instants of it."""


def suspected_jumps(descent: Descent) -> list[float]:
    """Return the times at which the views pull the paths apart, and they have no jump yet."""
    if descent.scan.periodic or sum(len(batch.times) for batch in descent.batches) < 4 * SIDE:
        return []
    times, pulls = descent.pulls()
    grids = [splines(torch.linspace(0, 1, n), REGIONS).to(pulls) for n in pulls.shape[2:]]
    sums = pad(at_nodes(pulls, grids).flatten(1).cpu().double().cumsum(0), (0, 0, 1, 0))
    squares = (sums[2 * SIDE :] - 2 * sums[SIDE:-SIDE] + sums[: -2 * SIDE]).square()
    scores = (squares / (squares.mean(0) + FLOOR * squares.mean())).mean(1)
    peaks = scores == max_pool1d(scores[None], 4 * NEAR + 1, 1, 2 * NEAR)[0]
    between = ((times[1:] + times[:-1]) / 2)[SIDE - 1 : len(times) - SIDE].cpu()
    spacing = 1 / len(times)
    found = between[peaks & (scores > STANDS_OUT * scores.median())].tolist()
    return [time for time in found if all(abs(time - known) > NEAR * spacing for known in descent.jumps)]


@torch.no_grad()
def with_exact_jumps(model: Model, instants: int, backend: str) -> Model:
    """Return the model with each jump between the two views that fit it best."""
    if not any(model.jumps):
        return model
    scan = model.scan.joined()
    jumps = list(model.jumps)
    when = view_times(model.scan)[0].flatten()[model.scan.distinct_views()]
    zoom = max(scan.geometry.image_shape) / max(model.image.shape)
    reach = math.ceil(NEAR * len(when) / instants)
    g = replace(
        scan.geometry, image_shape=tuple(model.image.shape), pixel_size=zoom * scan.geometry.pixel_size
    )
    for number, jump in enumerate(jumps):
        if not jump:  # it lies between a still scan and the first view
            continue
        middle = int(torch.searchsorted(when, jump))
        near = torch.arange(max(middle - reach, 0), min(middle + reach, len(when)))
        views = scan.regroup(near[None])
        projector = Projector(g.take(near.numpy()), backend)
        after = model.moves(torch.tensor([jump]))
        step = STEP_HEIGHT * model.nodes[number - len(jumps)]
        early, late = (
            views.weigh(projector(model.render(model.image, moves, model.mass)) - views.data)[0]
            .flatten(1)
            .square()
            .sum(1)
            for moves in (after - step, after)
        )
        costs = (early - late).cumsum(0)[:-1].cpu().where(when[near].diff() > 0, torch.inf)
        if len(costs) and costs.min() < torch.inf:
            jumps[number] = float(when[near][int(costs.argmin()) :][:2].mean())
    return replace(model, jumps=tuple(jumps))
