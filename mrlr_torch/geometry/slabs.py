"""Cut a geometry into a slab of slices, with the views and rows that see it. An image is one slice."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.geometry import Circle, FanBeam, Geometry, ParallelBeam
from mrlr_torch.geometry.exposure import Exposure
from mrlr_torch.geometry.orbit import facing, in_plane
from mrlr_torch.geometry.poses import CENTRE, SOURCE, headings, recentred
from mrlr_torch.numerics import TINY
from mrlr_torch.numerics.blocks import per_block, runs

STEADY_VIEWS = 16
"""This many views of a steady orbit are enough to find the heights of its rays."""

PLACE_VALUES = 100
"""`ray_heights` holds about this many numbers in memory for each row of each view."""


def depth(g: Geometry) -> int:
    """Return the number of slices."""
    return 1 if g.rows is None else g.image_shape[0]


def crosses_slices(g: Geometry) -> bool:
    """Return whether a slice's rays depend on other slices. Those of a steady parallel beam do not."""
    return g.rows is not None and not (g.parallel and g.orbit.steady)


def ray_heights(g: Geometry, radius: float, rows: NDArray) -> NDArray:
    """Return `(2, frames, views, rows)`: the least and greatest height of the rays of these rows.

    Only the part of a ray counts that is within `radius` of the image's centre, along the beam. The `rows`
    may be fractions, such as the borders between rows.
    """
    poses = g.all_poses()
    ahead = 1j * facing(poses, g.parallel)[..., None, None]
    sides = np.array([[-0.5], [0], [0.5]]) * (g.bins - 1)
    rays = recentred(poses[:, :, None, None], sides, rows - ((g.rows or 1) - 1) / 2, g.curved)
    points = rays[..., CENTRE, :]
    directions = headings(rays, g.parallel)
    along = (in_plane(points) / ahead).real
    onwards = (in_plane(directions) / ahead).real
    slopes = directions[..., 2] / np.where(np.abs(onwards) > TINY, onwards, TINY)
    middle = points[..., 2] - slopes * along
    return np.stack([(middle - radius * np.abs(slopes)).min(2), (middle + radius * np.abs(slopes)).max(2)])


def row_heights(g: Geometry, radius: float, rows: NDArray) -> NDArray:
    """Return `(2, rows)`: the least and greatest of the `ray_heights` over all views.

    The views of a steady orbit are alike, so a few of them will do.
    """
    g = g.flattened()
    most = per_block(PLACE_VALUES * STEADY_VIEWS)
    if len(rows) > most:
        bands = np.split(rows, range(most, len(rows), most))
        return np.hstack([row_heights(g, radius, band) for band in bands])
    step = 1 + g.views // STEADY_VIEWS if g.orbit.steady else 1
    blocks = runs(range(0, g.views, step), per_block(PLACE_VALUES * len(rows)))
    parts = (ray_heights(g[:, views], radius, rows)[:, 0] for views in blocks)
    ends = np.array([[low.min(0), high.max(0)] for low, high in parts])
    return np.stack([ends[:, 0].min(0), ends[:, 1].max(0)])


@dataclass(frozen=True)
class Sight:
    """The slices of a volume that a geometry's rays meet, by row and by view.

    A place is a height counted in slices, from the volume's first face.
    """

    g: Geometry

    def _in_slices(self, heights: NDArray) -> NDArray:
        """Return each row's lowest and highest place, from the `heights` of the borders between rows."""
        low, high = heights / self.g.pixel_size + depth(self.g) / 2
        lowest = np.minimum(low[..., :-1], low[..., 1:])
        highest = np.maximum(high[..., :-1], high[..., 1:])
        return np.stack([lowest, highest]).round(6).clip(0, depth(self.g))

    @property
    def _radius(self) -> float:
        return self.g.pixel_size * math.hypot(*self.g.image_shape[-2:]) / 2

    @cached_property
    def of_rows(self) -> NDArray:
        """`(2, rows)`: the lowest and the highest place that each row sees in any view."""
        if self.g.rows is None:
            return np.array([[0.0], [1.0]])
        return self._in_slices(row_heights(self.g, self._radius, np.arange(self.g.rows + 1) - 0.5))

    @cached_property
    def of_views(self) -> NDArray:
        """`(2, frames, views)`: the lowest and the highest place that each view sees on any row."""
        if self.g.rows is None:
            return np.broadcast_to(self.of_rows[..., None], (2, self.g.frames, self.g.views))
        return self._in_slices(ray_heights(self.g, self._radius, np.array([0, self.g.rows]) - 0.5))[..., 0]

    def rows(self, slices: range) -> range:
        """Return the rows that see these slices, which are none if the detector does not reach them."""
        rows = np.flatnonzero(_shares(self.of_rows, slices))
        return range(rows[0], rows[-1] + 1) if len(rows) else range(0)

    def views(self, slices: range) -> NDArray:
        """Return `(frames, views)`: whether each view sees any of these slices."""
        return _shares(self.of_views, slices) > 0

    def counts(self, starts: NDArray, stops: NDArray) -> tuple[NDArray, NDArray]:
        """Return, for each slab, the most views that see it in any frame, and the number of rows that do.

        Slab n has the slices from `starts[n]` to before `stops[n]`.
        """

        def seeing(ends: NDArray) -> NDArray:
            low, high = np.sort(ends)
            return np.searchsorted(low, stops) - np.searchsorted(high, starts, "right")

        frames = np.unique(self.of_views, axis=1).swapaxes(0, 1)
        return np.max([seeing(ends) for ends in frames], 0), seeing(self.of_rows)

    def slices(self, rows: range) -> range:
        """Return the slices that these rows see, which are none if the rays pass over or under the volume."""
        low, high = self.of_rows[:, rows]
        return range(int(low.min()), int(np.ceil(high.max())))

    def shares(self, slices: range, rows: range) -> NDArray:
        """Return `(frames, views, rows)`: the share of what each row sees that lies in these slices."""
        if self.g.rows is None or self.g.orbit.steady:
            return _shares(self.of_rows[:, None, None, rows], slices)
        borders = np.arange(rows.start, rows.stop + 1) - 0.5
        frames = (ray_heights(self.g[[t]], self._radius, borders) for t in range(self.g.frames))
        return np.concatenate([_shares(self._in_slices(heights), slices) for heights in frames])

    @cached_property
    def _fans(self) -> NDArray:
        """`(3, n)`: each distinct source's height and distance, and its steepest ray's rise, in slices."""
        g = self.g
        ends = ray_heights(g, g.pixel_size * max(g.image_shape[1:]) / 2, np.array([0, g.rows or 1]) - 0.5)
        source = g.all_poses()[:, :, SOURCE]
        fans = np.stack([source[..., 2], np.abs(in_plane(source)), np.ptp(ends, axis=0).max(-1)])
        return np.unique((fans / g.pixel_size).reshape(3, -1).round(1), axis=1)

    def rises(self, places: NDArray) -> NDArray:
        """Return `(2, places)`: the fall and rise across the image, in slices, of each place's rays."""
        height, distance, steepest = self._fans[..., None]
        if self.g.parallel or self.g.orbit.leaning:
            return np.full((2, len(places)), steepest.max())
        rises = (places - depth(self.g) / 2 - height) / distance.clip(min=1) * max(self.g.image_shape[1:])
        return np.stack([(side * rises).clip(max=steepest).max(0) for side in (-1, 1)])


def _shares(ends: NDArray, slices: range) -> NDArray:
    """Return the share of each interval that lies within `slices`. `ends` has its two ends along axis 0."""
    within = np.diff(ends.clip(slices.start, slices.stop), axis=0)[0]
    return within / np.diff(ends, axis=0)[0].clip(min=1e-9)


def part(g: Geometry, slices: range, rows: range) -> Geometry:
    """Return the geometry of these slices and rows alone, with every ray where it was."""
    if g.rows is None or (len(slices), len(rows)) == (depth(g), g.rows):
        return g
    height = (slices.start + slices.stop - depth(g)) / 2 * g.pixel_size
    moved = g.shifted(0, (rows.start + rows.stop - g.rows) / 2).moved([0, 0, height])
    return replace(moved, rows=len(rows), image_shape=(len(slices), *g.image_shape[1:]))


def central_plane(g: Geometry) -> Circle:
    """Return the 2D circular geometry that is nearest to the source's plane, with its image about the axis.

    Where the bins count against the angles, the result is the mirror image of the true geometry.
    """
    orbit = g.orbit
    width = g.detector_pixel
    shared: dict = {"bins": g.bins, "image_shape": g.image_shape[-2:], "pixel_size": g.pixel_size}
    sense = -1 if orbit.mirrored else 1
    shared["angles_rad"] = g.angles_rad * sense
    shared["exposure"] = g.exposure and Exposure(g.exposure.turn_rad)
    offset = orbit.column - (g.bins - 1) / 2
    if orbit.source is None or orbit.focus is None:
        return ParallelBeam(**shared, detector_pixel=orbit.pitch, axis_offset_bins=offset)
    before = orbit.radius if g.curved else -orbit.source.imag
    beside = 0 if g.curved else orbit.source.real * sense
    width = max(width, before / orbit.focus)
    behind = max(orbit.focus * width - before, 0)
    side = max(1, int(before / g.pixel_size * 2**0.5 - 1e-6))  # keeps the source outside the image
    shared["image_shape"] = tuple(min(n, side) for n in shared["image_shape"])
    return FanBeam(
        **shared,
        detector_pixel=width,
        axis_offset_bins=offset + beside * behind / before / width,
        source_origin=before,
        origin_detector=behind,
        source_offset=beside,
    )
