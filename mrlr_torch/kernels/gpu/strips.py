"""Lay out the strips of a scan for the projection kernels.

A bin sees a strip of the image. Where it is steeper than 45°, the image's rows are its *lines*, and otherwise
the columns are. Lengths are in pixels from the image's middle: `r` counts the lines, and `x` runs along them.
"""

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.geometry import Geometry
from mrlr_torch.kernels.beams import are_upright, axial_maps, cross, pixel_vectors, rays_through

TAPS = 3
"""The kernels take this many neighbours at once, which is all of them unless one cell is twice the other."""

FIELDS = 6
"""Each strip has this many numbers."""

VIEW_FIELDS = 10
"""Each view has this many numbers."""


def strips(geometry: Geometry) -> NDArray:
    """Return `(frames, FIELDS, views, bins + TAPS)`, with these fields. The last strips are empty.

    offset, slope: The middle of the strip crosses line r at x = offset + slope · r.
    width, widening: There it is width + widening · r wide.
    path: The length of its rays within one line, in the geometry's unit.
    upright: 1 if its lines are rows, else 0.
    """
    vectors = pixel_vectors(geometry)
    upright = are_upright(geometry, vectors)
    points, directions = rays_through(geometry, vectors, np.arange(geometry.bins + 1))

    def as_x_and_r(pairs: NDArray) -> NDArray:
        return np.moveaxis(np.where(upright[..., None], pairs, pairs[..., ::-1]), -1, 0)

    def edges(side: slice) -> NDArray:
        x, r = as_x_and_r(points[:, side])
        dx, dr = as_x_and_r(directions[:, side])
        return np.stack([x - dx / dr * r, dx / dr])

    first = edges(slice(None, -1))
    second = edges(slice(1, None))
    step_x, step_r = as_x_and_r(vectors[:, 2:])
    offset, slope = (first + second) / 2
    width, widening = (second - first) * np.sign(step_x - slope * step_r)  # positive at the detector
    fields = np.stack([offset, slope, width, widening, geometry.pixel_size * np.hypot(1, slope), upright])
    fields = np.pad(fields, [(0, 0), (0, 0), (0, TAPS)])
    return fields.reshape(FIELDS, geometry.frames, geometry.views, -1).swapaxes(0, 1)


def views(geometry: Geometry) -> NDArray:
    """Return `(frames, views, VIEW_FIELDS)`: `place` and `depth` on (1, column, row), and the `axial_maps`.

    A point is magnified by 1 / depth, and falls place / depth bins from the detector's middle. The last field
    is the most rows that the footprint of a voxel meets.
    """
    source, centre, step = pixel_vectors(geometry).transpose(1, 0, 2)
    diverging = not geometry.parallel
    heading = centre - source if diverging else -source

    def coordinate(axis: NDArray, other: NDArray) -> NDArray:
        """Return the coordinate along `axis`, in the skew frame at the detector's middle."""
        return np.stack([cross(other, centre), other[:, 1], -other[:, 0]], -1) / cross(axis, other)[:, None]

    depth = np.array([1, 0, 0]) + diverging * coordinate(heading, step)
    axial = axial_maps(geometry)
    corner = (np.array(geometry.image_shape[:-3:-1]) - 1) / 2
    rows = np.ceil(axial[:, 2] / (depth[:, 0] - np.abs(depth[:, 1:]) @ corner)) + 1
    return np.column_stack(
        [coordinate(step, heading), depth, axial, rows.clip(0, (geometry.rows or 1) + TAPS)]
    ).reshape(geometry.frames, geometry.views, -1)
