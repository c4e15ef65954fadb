"""What the projection kernels of both kinds must agree on. Lengths are in pixels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.geometry import ConeBeam, DivergentBeam, Geometry


def pixel_vectors(geometry: Geometry) -> NDArray:
    """`(frames × views, 3, 2)`: those of `Geometry.vectors`, each as (column, row)."""
    return geometry.vectors().reshape(-1, 3, 2) * [1, -1] / geometry.pixel_size


def cross(a: NDArray, b: NDArray) -> NDArray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def rays_through(geometry: Geometry, vectors: NDArray, places: NDArray) -> tuple[NDArray, NDArray]:
    """Points `(views, places, 2)` this many bins along the detector, and the directions of their rays."""
    source, centre, step = vectors[:, None].transpose(2, 0, 1, 3)
    points = centre + (places[:, None] - geometry.bins / 2) * step
    if isinstance(geometry, DivergentBeam):
        return points, points - source
    return points, np.broadcast_to(-source, points.shape)


def are_upright(geometry: Geometry, vectors: NDArray) -> NDArray:
    """`(views, bins)`: whether a bin's middle ray crosses the image's rows at 45° or steeper."""
    return np.abs(rays_through(geometry, vectors, np.arange(geometry.bins) + 0.5)[1]) @ [-1, 1] >= 0


class Axial(NamedTuple):
    """At magnification m, height z of the volume falls on row `plane_row + m * pitch * (z - plane_slice)`."""

    slices: int
    rows: int
    plane_slice: float
    plane_row: float
    pitch: float

    @staticmethod
    def of(g: Geometry) -> "Axial":
        slices, rows = g.image_shape[0], g.sinogram_shape[2]
        height, offset = g.axial_offsets
        pitch = g.pixel_size / g.detector_pixel
        return Axial(slices, rows, slices / 2 + height / g.pixel_size, rows / 2 + offset, pitch)


def secants(g: ConeBeam) -> NDArray:
    """`(rows, bins)`: how much longer each ray's path is than its shadow in the source's plane."""
    axial, columns = Axial.of(g), np.arange(g.bins) - (g.bins - 1) / 2 - g.axis_offset_bins
    across = columns * g.detector_pixel - g.source_offset
    up = (np.arange(axial.rows)[:, None] + 0.5 - axial.plane_row) * g.detector_pixel
    return np.hypot(1, up / np.hypot(g.source_origin + g.origin_detector, across))
