"""Choose the band of a tall volume's rows on which its weights are searched for.

The band's rays meet only a slab, so it is an exact problem of its own. It is taken where the sample has as
much detail, and changes as much, as it does on average.
"""

import logging
import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.corrections.coarse import binned, pooled
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.geometry.slabs import Sight, depth, part
from mrlr_torch.methods.subject import Subject
from mrlr_torch.numerics.blocks import as_slice
from mrlr_torch.operators import Projector
from mrlr_torch.scan import Scan
from mrlr_torch.solvers import reconstruct

log = logging.getLogger(__name__)

SLICES = 16
"""The band sees this many slices at the axis, which is twice as far as any built-in prior reaches."""

RAYS = 200_000
"""The band has at least this many rays, so that those that are held out can rank trials to a part in 500."""

LARGEST = 0.6
"""A slab with over this share of the slices would save too little, so the whole volume is searched."""

PLENTY = 0.75
"""Frames need this many views for each pixel across. With fewer they lean on one another, and the weight
in time that suits a band can be far from the whole's."""

TYPICAL = 1.3
"""The band's detail and its change have to lie within this factor of the whole's."""

SIDE = 32
"""The still image that shows where the sample changes has about this many pixels across."""

VIEWS = 120
"""That image is fitted to at most this many views, which is four times as many as it needs."""

ITERATIONS = 10
"""With the ramp filter, the still image leaves little but the change after this many."""


class PartOfProjector(Projector):
    """It gives the whole's norm as its own, so that a weight means the same in every piece."""

    def __init__(self, geometry: Geometry, backend: str, whole_norm: float) -> None:
        super().__init__(geometry, backend)
        self.whole_norm = whole_norm

    def norm(self, like: Tensor | None = None) -> float:
        return self.whole_norm


def pilot_of(subject: Subject, backend: str) -> Subject:
    """Return the subject on a band of its rows, or else as it is."""
    scan = subject.scan
    if not isinstance(scan, Scan) or subject.stills or subject.align or not (rows := _band(scan, backend)):
        return subject
    slices = Sight(scan.geometry).slices(rows)
    log.debug("the weights are searched for on rows %s, which see slices %s", rows, slices)
    g = part(scan.geometry, slices, rows)
    own = np.s_[:, :, as_slice(rows)]
    weights = None if scan.ray_weights is None else scan.ray_weights[own].contiguous()
    band = replace(
        scan, sinogram=scan.data[own].contiguous(), geometry=g, ray_weights=weights, reference=None
    )
    projector = PartOfProjector(g, backend, subject.operator(scan, backend).norm()).to(scan.data.device)
    start = None if subject.start is None else subject.start[:, as_slice(slices)].contiguous()
    return Subject(band, start, first_slice=slices.start, projectors={g: projector})


def _band(scan: Scan, backend: str) -> range | None:
    g = scan.geometry
    if g.rows is None or depth(g) * LARGEST < SLICES or not g.orbit.steady:
        return None
    if g.frames > 1 and scan.measured_views().sum(1).min() < PLENTY * max(g.image_shape[-2:]):
        return None
    sight = Sight(g)
    slices_a_row = np.abs(np.diff(sight.of_rows.mean(0))).max(initial=1e-9)
    count = max(round(SLICES / slices_a_row), math.ceil(RAYS / len(scan.distinct_views()) / g.bins))
    if count > LARGEST * g.rows:
        return None
    if not (of_rows := _change_and_detail(scan, backend)).any(1).all():
        return None
    of_bands = sliding_window_view(of_rows, count, 1).mean(2) + np.finfo(np.float32).tiny
    oddities = np.abs(np.log(of_bands / of_rows.mean(1, keepdims=True))).max(0)
    rows = range(first := int(oddities.argmin()), first + count)
    suits = oddities[first] < math.log(TYPICAL) and SLICES / 2 <= len(sight.slices(rows)) <= LARGEST * depth(
        g
    )
    return rows if suits else None


def _change_and_detail(scan: Scan, backend: str) -> NDArray:
    """Return for each row the squares that a coarse still image leaves, and those of its views' slopes."""
    g = scan.geometry
    factor = max(1, round(max(g.image_shape[-2:]) / SIDE))
    some = pooled(scan, VIEWS)
    small = replace(binned(some, factor), geometry=coarsened(some.geometry, factor))
    A = small.operator(backend)
    views = A(reconstruct(A, small.data, ray_weights=small.ray_weights, iterations=ITERATIONS).image)
    parts = small.weigh(views - small.data), views.diff()
    sums = [each.square().sum((0, 1, 3)).numpy(force=True) for each in parts]
    return np.array(sums, float).repeat(factor, 1)[:, : g.rows]
