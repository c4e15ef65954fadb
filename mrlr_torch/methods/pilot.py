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

from mrlr_torch.corrections.coarse import binned, coarse_image, pooled
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.geometry.slabs import Sight, depth, part
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.numerics.blocks import as_slice
from mrlr_torch.operators import Projector
from mrlr_torch.scan import Scan

log = logging.getLogger(__name__)

BAND_SLICES = 16
"""The band sees this many slices at the axis, which is twice as far as any built-in prior reaches."""

LEAST_RAYS = 200_000
"""The band has at least this many rays, so that those that are held out can rank trials to a part in 500."""

LARGEST_SHARE = 0.6
"""A slab with over this share of the slices would save too little, so the whole volume is searched."""

LEAST_VIEWS = 0.75
"""Frames need this many views for each pixel across. With fewer they lean on one another, and the weight
in time that suits a band can be far from the whole's."""

MOST_DEPARTURE = 1.3
"""The band's detail and its change have to lie within this factor of the whole's."""

STATIC_SIDE = 32
"""The static image that shows where the sample changes has about this many pixels across."""

STATIC_VIEWS = 120
"""The static image is fitted to at most this many views, which is four times as many as it needs."""

STATIC_ITERATIONS = 10
"""With the ramp filter, the static image leaves little but the change after this many."""


class PartOfProjector(Projector):
    """The projector of a piece. It gives the whole scan's norm, so that a weight means the same in all."""

    def __init__(self, geometry: Geometry, backend: str, whole_norm: float) -> None:
        super().__init__(geometry, backend)
        self.whole_norm = whole_norm

    def norm(self, like: Tensor | None = None) -> float:
        return self.whole_norm


def pilot_of(setup: ProblemSetup, backend: str) -> ProblemSetup:
    """Return the setup on a typical band of its rows, or as it is if no band can stand for it."""
    scan = setup.scan
    if not isinstance(scan, Scan) or setup.references or setup.align:
        return setup
    rows = _typical_band(scan, backend)
    if not rows:
        return setup
    slices = Sight(scan.geometry).slices(rows)
    log.debug("the weights are searched for on rows %s, which see slices %s", rows, slices)
    g = part(scan.geometry, slices, rows)
    index = np.s_[:, :, as_slice(rows)]
    weights = None if scan.ray_weights is None else scan.ray_weights[index].contiguous()
    band = replace(
        scan, sinogram=scan.data[index].contiguous(), geometry=g, ray_weights=weights, reference=None
    )
    projector = PartOfProjector(g, backend, setup.operator(scan, backend).norm()).to(scan.data.device)
    start = None if setup.start is None else setup.start[:, as_slice(slices)].contiguous()
    return ProblemSetup(band, start, first_slice=slices.start, projectors={g: projector})


def _typical_band(scan: Scan, backend: str) -> range | None:
    """Return the band of rows that is most like the whole, or None if none is small and alike enough."""
    g = scan.geometry
    most_slices = LARGEST_SHARE * depth(g)
    if g.rows is None or most_slices < BAND_SLICES or not g.orbit.steady:
        return None
    if g.frames > 1 and scan.measured_views().sum(1).min() < LEAST_VIEWS * max(g.image_shape[-2:]):
        return None
    sight = Sight(g)
    slices_a_row = np.abs(np.diff(sight.of_rows.mean(0))).max(initial=1e-9)
    rays_a_row = len(scan.distinct_views()) * g.bins
    count = max(round(BAND_SLICES / slices_a_row), math.ceil(LEAST_RAYS / rays_a_row))
    if count > LARGEST_SHARE * g.rows:
        return None
    of_rows = _change_and_detail(scan, backend)
    if not of_rows.any(1).all():
        return None
    of_bands = sliding_window_view(of_rows, count, 1).mean(2) + np.finfo(np.float32).tiny
    departures = np.abs(np.log(of_bands / of_rows.mean(1, keepdims=True))).max(0)
    first = int(departures.argmin())
    rows = range(first, first + count)
    is_typical = departures[first] < math.log(MOST_DEPARTURE)
    return rows if is_typical and BAND_SLICES / 2 <= len(sight.slices(rows)) <= most_slices else None


def _change_and_detail(scan: Scan, backend: str) -> NDArray:
    """Return for each row the squares that a coarse static image leaves, and those of its views' slopes."""
    g = scan.geometry
    factor = max(1, round(max(g.image_shape[-2:]) / STATIC_SIDE))
    some = pooled(scan, STATIC_VIEWS)
    small = replace(binned(some, factor), geometry=coarsened(some.geometry, factor))
    views = small.operator(backend)(coarse_image(small, backend, STATIC_ITERATIONS, tolerance=None))
    parts = small.weigh(views - small.data), views.diff()
    sums = [each.square().sum((0, 1, 3)).numpy(force=True) for each in parts]
    return np.array(sums, float).repeat(factor, 1)[:, : g.rows]
