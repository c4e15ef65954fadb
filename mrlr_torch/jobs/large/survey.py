"""One pass over a large scan's file, for what is decided once: its axis, frames and most corrections."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.corrections import counts, tilt
from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.coarse import block_means, coarsened
from mrlr_torch.corrections.correct import conclude
from mrlr_torch.corrections.drift import remove_drift
from mrlr_torch.corrections.outliers import mask_lost_views, mask_zingers
from mrlr_torch.corrections.truncation import Extent
from mrlr_torch.corrections.views import Views, focus_of, views_of, with_views
from mrlr_torch.geometry import Geometry
from mrlr_torch.io.axis import mean_views, middle_band
from mrlr_torch.io.build import Layout, cut_into_frames
from mrlr_torch.io.sinogram import Reader
from mrlr_torch.jobs.prepare import make_frames
from mrlr_torch.jobs.settings import Settings
from mrlr_torch.jobs.sketch import Sketch
from mrlr_torch.scan import Scan

STRIPS = 2 * tilt.BANDS
"""Means over runs of rows, at full width, from which the detector's tilt is found."""

AIR_VIEWS, AIR_ROWS = 100, 32
"""Without flats, the open beam is looked for in about this many."""


@dataclass(frozen=True, eq=False)
class Survey:
    """What the pass has found.

    Attributes:
        reader: It can make another pass.
        geometry: Of the frames.
        overview: The corrected frames, binned by `factor`, with all the notes so far.
        shares: `(T, views)`: the factors that the frames put on the weights of their views.
        sketches: Of all the values, and of their weights.
        air, offsets: What to subtract: before hardening is undone, and from each view after that.
        lost: The numbers of the views that show nothing.
        peak: As in `Views`.
        slope: Columns a row by which the axis leans.
        extent: Of matter outside the image, if it is to be allowed for.
    """

    layout: Layout
    reader: Reader
    geometry: Geometry
    overview: Scan
    factor: int
    shares: Tensor
    sketches: tuple[Sketch, Sketch]
    air: float
    offsets: NDArray
    lost: NDArray
    peak: float
    slope: float | None
    extent: Extent | None


def finished_blocks(layout: Layout, reader: Reader, air: float) -> Iterator[tuple[slice, NDArray, NDArray]]:
    """Each run of views with its values and weights, as a whole scan would have them."""
    for numbers, data, weights in reader.blocks():
        counts.fill_masked(data, weights > 0)
        yield numbers, layout.oriented(reader.finish(data, air)), layout.oriented(weights)


def survey(layout: Layout, settings: Settings, factor: int) -> Survey:
    """Read every view, and keep only a copy that is binned by `factor`, the middle rows and the strips."""
    reader, g, band = layout.reader(), layout.geometry, middle_band(layout.geometry)
    air, tall = _air(reader, g) if reader.needs_air else 0.0, (g.rows or 1) // STRIPS
    small, sketches, measured = coarsened(g, factor), (Sketch(), Sketch()), 0
    binned = np.empty((2, g.views, small.rows or 1, small.bins), np.float32)
    middle = np.empty((2, g.views, len(range(g.rows or 1)[band]), g.bins), np.float32)
    strips, top = np.empty((g.views, STRIPS * bool(tall), g.bins), np.float32), (g.rows or 1) % STRIPS // 2
    for numbers, *both in finished_blocks(layout, reader, air):
        both = [np.ascontiguousarray(values) for values in both]
        for sketch, values in zip(sketches, both, strict=True):
            sketch.update(values)
        binned[:, numbers] = [block_means(torch.from_numpy(values), factor).numpy() for values in both]
        middle[:, numbers] = [values[:, band] for values in both]
        measured = measured + int(np.count_nonzero(both[1]))
        if tall:
            strips[numbers] = both[0][:, top : top + STRIPS * tall].reshape(-1, STRIPS, tall, g.bins).mean(2)
    reader.comment(measured, math.prod(g.sinogram_shape))
    layout.require_plausible(middle[0][..., :: -1 if layout.recording.mirrored else 1])

    g, notes = layout.settle(mean_views(middle[0], middle[1], g), reader.notes)
    uncut = layout.scan(binned[0], binned[1], coarsened(g, factor), notes)
    uncut = replace(uncut, view_index=torch.arange(g.views)[None])
    overview = make_frames(cut_into_frames(uncut, layout.views), settings)
    picks = overview.acquisition_order()
    views = views_of(uncut)[0]
    corrections = allowed(settings.method.corrections)
    shares = (_heaviest(overview) / _heaviest(uncut)[0, picks]).nan_to_num(0)

    found = {"lost-views": mask_lost_views(views) if "lost-views" in corrections else None}
    if "zingers" in corrections:
        mask_zingers(views)  # so that they steer nothing; the rows at full size get their own note
    before = views.values.mean((1, 2))
    found["drift"] = remove_drift(views) if "drift" in corrections else None
    offsets, axis = before - views.values.mean((1, 2)), (g.bins - 1) / 2 + g.axis_offset_bins
    valid = np.broadcast_to(views.seen[:, None, None], strips.shape)
    strip_views = Views(strips - offsets[:, None, None], valid, views.angles, axis, focus_of(g))
    if slope := tilt.find_slope(strip_views) if "tilt" in corrections else None:
        slope /= tall
        found["tilt"] = tilt.describe_slope(slope, g.rows or 1)
        tilt.straighten(views.values, views.valid, slope, ((g.rows or 1) / factor / 2 - 0.5, views.axis))
    made = [(name, note) for name, note in found.items() if note]
    overview, extent = conclude(
        with_views(overview, views, picks.numpy()),
        views,
        made,
        corrections,
        settings.method.backend,
        g.pixel_size,
    )
    g = replace(g, angles_rad=overview.geometry.angles_rad)
    lost = np.flatnonzero(~views.seen)
    return Survey(
        layout,
        reader,
        g,
        overview,
        factor,
        shares,
        sketches,
        air,
        offsets,
        lost,
        views.peak,
        slope,
        extent,
    )


def _heaviest(scan: Scan) -> Tensor:
    """`(T, views)`: the largest weight in each."""
    return (
        torch.ones(scan.geometry.angles_rad.shape)
        if scan.ray_weights is None
        else scan.ray_weights.flatten(2).amax(2)
    )


def _air(reader: Reader, g: Geometry) -> float:
    some = []
    for numbers, data, weights in reader.blocks():
        counts.fill_masked(data, weights > 0)
        step = 1 + g.views // AIR_VIEWS
        some.append(data[-numbers.start % step :: step, :: 1 + (g.rows or 1) // AIR_ROWS].copy())
    return counts.air_level(np.concatenate(some))
