"""Line integrals in closed form. The rays follow the words of `geometry.py`, and none of its code."""

import numpy as np
import torch

from mrlr_torch import ConeBeam, FanBeam, ParallelBeam

ANGLES = np.array([[0.0, 0.4, np.pi / 4, 2.0], [np.pi / 2, 3.5, -0.9, 5.3]])
FLAT = {"angles_rad": ANGLES, "bins": 27, "image_shape": (14, 19)}
SOLID_SHARE = {"angles_rad": ANGLES[:, 1:3], "bins": 17, "rows": 12, "image_shape": (7, 9, 11)}
ENDS = {"source_origin": 60.0, "origin_detector": 25.0}
ODD = {"pixel_size": 0.7, "detector_pixel": 0.875, "axis_offset_bins": 1.3}

GEOMETRIES = {
    "parallel": ParallelBeam(**FLAT),
    "parallel, off-centre": ParallelBeam(**FLAT, **ODD),
    "parallel, wide bins": ParallelBeam(**FLAT | {"bins": 9}, detector_pixel=3.7),
    "parallel, narrow bins": ParallelBeam(**FLAT | {"bins": 70}, detector_pixel=0.23),
    "fan": FanBeam(**FLAT, **ENDS, pixel_size=0.8, detector_pixel=1.1),
    "fan, off-centre": FanBeam(**FLAT, **ENDS, **ODD, source_offset=-2.2),
    "fan of 90°": FanBeam(**FLAT | {"bins": 64}, source_origin=16.0, origin_detector=16.0),
    "3D parallel": ParallelBeam(**SOLID_SHARE, **ODD),
    "cone": ConeBeam(
        **SOLID_SHARE, **ENDS, **ODD, source_offset=-2.2, source_height=1.4, plane_offset_rows=1.6
    ),
}


def centred(count, samples=1):
    """The middles of `samples` equal parts of each of `count` unit cells around 0."""
    return (np.arange(count * samples) + 0.5) / samples - count / 2


def rays(g, samples=1):
    """A point and a direction for each ray: `(T, views, rows × samples, bins × samples, 3)`."""
    angle = g.angles_rad[:, :, None, None, None]
    right = np.cos(angle) * [1, 0, 0] + np.sin(angle) * [0, 1, 0]
    ahead = np.cos(angle) * [0, 1, 0] - np.sin(angle) * [1, 0, 0]
    up, height = np.array([0, 0, 1]), getattr(g, "source_height", 0)
    u = centred(g.bins, samples)[:, None] - g.axis_offset_bins
    v = centred(g.rows, samples)[:, None, None] - getattr(g, "plane_offset_rows", 0) if g.rows else 0
    points = g.detector_pixel * (u * right + v * up) + getattr(g, "origin_detector", 0) * ahead + height * up
    if isinstance(g, ParallelBeam):
        return points, np.broadcast_to(ahead, points.shape)
    return points, points - (g.source_offset * right - g.source_origin * ahead + height * up)


def centres(g, samples=1):
    """The (x, y, z) of each pixel: `(D, H, W, 3)`, with `samples` points along each axis of one."""
    depth = centred(g.image_shape[0], samples) if g.rows else [0.0]
    z, y, x = np.meshgrid(depth, *(centred(n, samples) for n in g.image_shape[-2:]), indexing="ij")
    return g.pixel_size * np.stack([x, -y, z], -1)


def through_cubes(points, directions, middles, edge):
    """The length of each ray within each cube: `(*rays, cubes)`."""
    unit = torch.tensor(directions / np.linalg.norm(directions, axis=-1, keepdims=True) + 1e-12)
    entry, leave = torch.tensor(-np.inf), torch.tensor(np.inf)
    for axis in range(3):
        step = unit[..., axis, None]
        middle = torch.tensor(middles[..., axis].ravel() - points[..., axis, None]) / step
        entry = entry.maximum(middle - edge / 2 / step.abs())
        leave = leave.minimum(middle + edge / 2 / step.abs())
    return (leave - entry).clamp_min(0)


def through_ball(points, directions, middle, radius):
    miss = np.linalg.norm(np.cross(middle - points, directions), axis=-1) / np.linalg.norm(
        directions, axis=-1
    )
    return torch.tensor(2 * np.sqrt(np.maximum(radius**2 - miss**2, 0)))


def _average(values, shape):
    """The mean over the samples within each cell of the given shape."""
    ratios = [(n, have // n) for n, have in zip(shape, values.shape, strict=True)]
    return values.reshape([n for pair in ratios for n in pair]).mean(tuple(range(1, 2 * len(shape), 2)))


def _bin(g, integrals):
    return _average(integrals, (g.frames, g.views, g.rows or 1, g.bins)).view(g.sinogram_shape)


def sinogram(g, images, samples):
    """The line integrals of `images` `(T, *space)`, as cubes, averaged over each detector pixel."""
    lengths = through_cubes(*rays(g, samples), centres(g), g.pixel_size)
    return _bin(g, torch.einsum("tvrbp,tp->tvrb", lengths, images.flatten(1).double().cpu()))


def ball(g, middle, radius, samples=8):
    """The sequence that shows a ball (in 2D, a disc), and its sinogram."""
    middle = np.array(middle) * [1, 1, bool(g.rows)]
    inside = torch.tensor(np.linalg.norm(centres(g, 3) - middle, axis=-1) < radius).double()
    image = _average(inside, (1, *g.image_shape)[-3:]).view(g.image_shape)
    return image.expand(g.sequence_shape), _bin(g, through_ball(*rays(g, samples), middle, radius))


def distance(found, expected):
    """The relative error in the L2 norm."""
    found, expected = (torch.as_tensor(x).detach().cpu() for x in (found, expected))
    assert found.shape == expected.shape
    return float((found - expected).norm() / expected.norm())
