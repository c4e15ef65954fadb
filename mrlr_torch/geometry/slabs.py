"""Parts of a geometry: some frames, a slab of slices, and the rows that see it. An image is one slice."""

import math
from collections.abc import Sequence
from dataclasses import asdict, fields, replace

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.geometry import ConeBeam, DivergentBeam, FanBeam, Geometry, ParallelBeam, ParallelSlab


def depth(g: Geometry) -> int:
    """The number of slices."""
    return 1 if g.rows is None else g.image_shape[0]


def ray_heights(g: Geometry, radius: float) -> np.ndarray:
    """`(2, rows)`: the height of each row's rays where they enter and leave a cylinder about the axis."""
    height, plane = g.axial_offsets
    rows = (np.arange(g.rows or 1) - ((g.rows or 1) - 1) / 2 - plane) * g.detector_pixel
    if not isinstance(g, ConeBeam):
        return height + np.stack([rows, rows])
    return height + rows * (g.source_origin + np.array([[-radius], [radius]])) / (
        g.source_origin + g.origin_detector
    )


def crossed(g: Geometry) -> NDArray:
    """`(2, rows)`: the lowest and the highest place, in slices, that each row sees within the volume."""
    if g.rows is None:
        return np.array([[0.0], [1.0]])
    borders = ray_heights(replace(g, rows=g.rows + 1), g.pixel_size * math.hypot(*g.image_shape[1:]) / 2)
    heights = np.stack([borders[:, :-1].min(0), borders[:, 1:].max(0)])
    return (heights / g.pixel_size + depth(g) / 2).round(6).clip(0, depth(g))


def shares_within(g: Geometry, slices: range) -> NDArray:
    """The share of each row's slices that are among these."""
    ends = crossed(g)
    return np.diff(ends.clip(slices.start, slices.stop), axis=0)[0] / np.diff(ends, axis=0)[0].clip(min=1e-9)


def rows_seeing(g: Geometry, slices: range) -> range:
    """It is empty if the detector does not reach them."""
    rows = np.flatnonzero(shares_within(g, slices))
    return range(rows[0], rows[-1] + 1) if len(rows) else range(0)


def slices_seen(g: Geometry, rows: range) -> range:
    """It is empty if the rows pass over or under the volume."""
    low, high = crossed(g)[:, rows]
    return range(int(low.min()), int(np.ceil(high.max())))


def part(g: Geometry, frames: Sequence[int], slices: range, rows: range) -> Geometry:
    """The geometry of these alone, with every ray where it was."""
    g = replace(g, angles_rad=g.angles_rad[list(frames)])
    if g.rows is None:
        return g
    height, plane = g.axial_offsets
    height += (depth(g) - slices.start - slices.stop) / 2 * g.pixel_size
    plane += (g.rows - rows.start - rows.stop) / 2
    g = replace(g, rows=len(rows), image_shape=(len(slices), *g.image_shape[1:]))
    if isinstance(g, ConeBeam):
        return replace(g, source_height=height, plane_offset_rows=plane)
    return ParallelSlab(**asdict(g), height=height - plane * g.detector_pixel)


def central_plane(g: Geometry) -> Geometry:
    """Return the 2D geometry of the source's plane."""
    kind = FanBeam if isinstance(g, DivergentBeam) else ParallelBeam
    shared: dict = {each.name: getattr(g, each.name) for each in fields(kind)}
    shared.update(rows=None, image_shape=g.image_shape[-2:])
    return kind(**shared)
