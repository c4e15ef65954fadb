"""The constants and tables that the projection kernels of both devices share. Lengths are in pixels."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.poses import BIN, CENTRE, ROW, SOURCE, bend, headings

NO_LEAN = 1e-3
"""A lean that moves no ray by this many pixels is the rounding of vectors that were stored as float32."""

ROUNDING = 1e-7
"""The smallest share that float32 resolves."""

THINNEST = 0.01
"""No ray is taken to be narrower than this many pixels, since its weights are divided by its width."""

LEAST_LEAN = 1e-6
"""A floor under the magnitude of a ray's slope, since its weights are divided by that."""

FAVOUR = 1e-6
"""By this share an earlier axis is preferred as the one that a ray runs along, so that 45° is no tie."""

LEAST_LENGTH = 1e-300
"""A floor under the length of a pose's vector in float64, so that a vector of zeros can be normalised."""

ARC_DECIMALS = 12
"""Views share the table of one arc if their angles from bin to bin, in radians, agree to these decimals."""


def pixel_vectors(geometry: Geometry) -> NDArray:
    """Return `Geometry.vectors` as `(frames × views, 3, 2)`, each as (column, row)."""
    return geometry.vectors().reshape(-1, 3, 2) * [1, -1] / geometry.pixel_size


def cross(a: NDArray, b: NDArray) -> NDArray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def rays_through(geometry: Geometry, vectors: NDArray, places: NDArray) -> tuple[NDArray, NDArray]:
    """Return points `(views, places, 2)` this many bins along the detector, and their rays' directions."""
    source, centre, step = vectors[:, None].transpose(2, 0, 1, 3)
    points = centre + (places[:, None] - geometry.bins / 2) * step
    if not geometry.parallel:
        return points, points - source
    return points, np.broadcast_to(-source, points.shape)


def are_upright(geometry: Geometry, vectors: NDArray) -> NDArray:
    """Mark the `(views, bins)` whose middle ray crosses the image's rows at 45° or steeper."""
    return np.abs(rays_through(geometry, vectors, np.arange(geometry.bins) + 0.5)[1]) @ [-1, 1] >= 0


def is_separable(g: Geometry) -> bool:
    """Return whether the rays of a column lie in one upright plane, and those of a row are level or in a fan.

    A voxel's weight is then a product, which the fast kernels need. They take the rows from bottom to top.
    """
    poses = g.all_poses().reshape(-1, 4, 3)
    side = max(g.bins, g.rows or 1, *g.image_shape)
    units = poses / (np.linalg.norm(poses, axis=2, keepdims=True) + LEAST_LENGTH)
    leans = np.abs([units[:, BIN, 2], *units[:, ROW, :2].T, g.parallel * units[:, SOURCE, 2]])
    if g.curved or side * leans.max() > NO_LEAN or poses[:, ROW, 2].min() <= 0:
        return False
    if g.parallel:
        return True
    source, centre, step = pixel_vectors(g).transpose(1, 0, 2)
    corners = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])[:, None] * g.image_shape[:-3:-1] / 2
    return bool((cross(corners - source, step) / cross(centre - source, step) > 0).all())  # all lie ahead


def axial_maps(g: Geometry) -> NDArray:
    """Return `(frames × views, 3)`: `plane_slice`, `plane_row` and `pitch` of a separable beam's views.

    At magnification m, height z of the volume falls on row `plane_row + m * pitch * (z - plane_slice)`.
    """
    z = g.all_poses()[..., 2].reshape(-1, 4).T
    level = z[CENTRE if g.parallel else SOURCE]
    slices = g.image_shape[0] if g.rows else 1
    rows = (g.rows or 1) / 2 + (level - z[CENTRE]) / z[ROW]
    return np.stack([slices / 2 + level / g.pixel_size, rows, g.pixel_size / z[ROW]], 1)


def secants(g: Geometry, dtype: DTypeLike) -> NDArray:
    """Return how much longer each ray of a separable cone is than its course in the source's plane.

    The factors are `(1, rows, bins)` if all views agree, and otherwise `(frames × views, rows, bins)`.
    """
    poses = g.all_poses().reshape(-1, 4, 3)
    ahead = headings(poses, parallel=False)
    step = poses[:, BIN]
    squares = [(a[:, :2] * b[:, :2]).sum(1) for a, b in ((ahead, ahead), (ahead, step), (step, step))]
    powers = [[2], [2], [2], [1], [1]]  # of a length, in each row of the table
    table = np.stack([*squares, ahead[:, 2], poses[:, ROW, 2]]) / np.sqrt(squares[0]) ** powers
    bins, rows = (np.arange(n) - (n - 1) / 2 for n in (g.bins, g.rows or 1))
    alike = np.ptp(table, axis=1) @ [0, g.bins, g.bins**2, 1, len(rows)] < ROUNDING
    _, mixed, square, height, rise = table[:, : 1 if alike else None, None, None].astype(dtype)
    up = height + rise * rows[:, None].astype(dtype)
    level = 1 + bins * (2 * mixed + square * bins)
    return np.sqrt(1 + up**2 / level.astype(dtype))


def ray_table(poses: Any, g: Geometry) -> list[Any]:
    """Return what the kernels for any rays know of each view, as (x, y, z) in pixels.

    That is the four vectors of its pose, a step towards the source, and in x the angle from bin to bin.
    The last two are 0 for a flat detector.
    """
    poses = poses.reshape(-1, 4, 3) / g.pixel_size
    angle, inwards = bend(poses) if g.curved else (0, 0 * poses[:, BIN])
    return [*(poses[:, n] for n in range(4)), inwards, angle + 0 * inwards]


def arcs(angles: NDArray, bins: int, padded: int) -> tuple[NDArray, NDArray]:
    """Return a table of the bins' places for each distinct curvature of the detector, and each view's table.

    Args:
        angles: Each view's angle from bin to bin, in radians. It is 0 for a flat detector.
        bins: The detector's width.
        padded: The length of a table's rows, at least `bins`.

    Returns:
        The tables `(n, 4, padded)`, and a table's number for each of the `angles`. The four rows say how many
        steps a bin lies along the detector and towards the source, and the cosine and the sine of the
        angle by which it is turned.
    """
    places = np.arange(padded) - (bins - 1) / 2
    distinct, which = np.unique(angles.round(ARC_DECIMALS), return_inverse=True)
    turns = distinct[:, None] * places
    chords = places * np.sinc(turns / np.pi), places * np.sin(turns / 2) * np.sinc(turns / 2 / np.pi)
    return np.stack([*chords, np.cos(turns), np.sin(turns)], 1), which.reshape(angles.shape)
