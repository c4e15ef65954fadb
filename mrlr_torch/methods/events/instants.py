"""Group the views of a scan into instants, at each of which the events give one image."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.operators import Projector
from mrlr_torch.scan import Scan
from mrlr_torch.scan.frames import Frames

INSTANTS_A_FRAME = 2
"""Views are grouped into this many instants for each frame."""

INSTANTS_OF_A_SHORT_SCAN = 256
"""A scan of few frames gets up to this many instants all the same, which is one for each view in most."""

FEWEST_BATCHES = 8
"""A step of the fit takes one of at least this many interleaved sets of instants."""


class Instants(NamedTuple):
    """A batch of instants, each with the few views that were taken then.

    Attributes:
        projector: The map from an image for each instant to its views.
        data, weights: The views, and the weights of their rays. Padding has the weight 0.
        times: The time of each instant, in views.
        places: Where each view lies among the scan's flattened `(T, views)`.
    """

    projector: Projector
    data: Tensor
    weights: Tensor
    times: Tensor
    places: Tensor


def view_times(scan: Scan) -> Tensor:
    """Return when each of `(T, views)` was taken, in views. Frames that came ready-made count as instants."""
    order = scan.acquisition_order().float()
    return order.mean(1, keepdim=True).expand_as(order) if scan.view_index is None else order


def instants_of(scan: Scan, backend: str) -> list[Instants]:
    """Return batches that together hold each measured view once."""
    frames = scan.geometry.frames
    when = view_times(scan).flatten()
    distinct = scan.distinct_views()
    counts = when[distinct].unique_consecutive(return_counts=True)[1]
    most = max(INSTANTS_A_FRAME * frames, INSTANTS_OF_A_SHORT_SCAN)
    if len(counts) > most:
        counts = torch.linspace(0, len(distinct), most + 1).round().long().diff()
    table = Frames(distinct.numpy(), np.ones(len(distinct), bool), counts.numpy())
    places, real = map(torch.from_numpy, table.padded())
    times = ((when[places] * real).sum(1) / counts).to(scan.data)

    batches = []
    count = min(len(counts), max(FEWEST_BATCHES, 2 * len(counts) // frames))  # at most half a sequence each
    for first in range(count):
        chosen = slice(first, None, count)
        part = scan.regroup(places[chosen]).reweighted(real[chosen])
        assert part.ray_weights is not None
        projector = part.operator(backend)
        batches.append(Instants(projector, part.data, part.ray_weights, times[chosen], places[chosen]))
    return batches
