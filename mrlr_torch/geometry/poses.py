"""The pose of a view is `(4, 3)`: its source, its detector's centre, and the steps to the next bin and row.

A parallel beam has the direction towards its source in place of a source. A curved detector is a cylinder
about the source, and the step to the next bin is its tangent at the detector's centre.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

SOURCE, CENTRE, BIN, ROW = range(4)


def position_slice(parallel: bool) -> slice:
    """Return the vectors of a pose that are positions, which move with the origin, and not directions."""
    return slice(CENTRE if parallel else SOURCE, BIN)


def turned_about_z(library: ModuleType, pose: Sequence[Sequence[Any]], angles: Any) -> Any:
    """Return the poses at these angles, in radians, from the pose at angle 0. `library` is NumPy or torch."""
    cos = library.cos(angles)
    sin = library.sin(angles)
    turned = [library.stack([x * cos - y * sin, x * sin + y * cos, z + 0 * cos], -1) for x, y, z in pose]
    return library.stack(turned, -2)


def dot(a: Any, b: Any) -> Any:
    """Return the scalar products along the last axis, which is kept with length 1."""
    return (a * b).sum(-1)[..., None]


def bend(poses: Any) -> tuple[Any, Any]:
    """Return a curved detector's angle from bin to bin, and a vector one bin long towards the source."""
    source, centre, step, row_step = (poses[..., n, :] for n in range(4))
    inwards = source - centre - row_step * dot(source - centre, row_step) / dot(row_step, row_step)
    angle = (dot(step, step) / dot(inwards, inwards)) ** 0.5
    return angle, angle * inwards


def recentred(poses: NDArray, bins: Any, rows: Any, curved: bool) -> NDArray:
    """Return the poses with each detector's centre slid along it by so many `bins` and `rows`."""
    source, centre, step, row_step = np.moveaxis(poses, -2, 0)
    bins = np.asarray(bins)[..., None]
    rows = np.asarray(rows)[..., None]
    across = bins * step
    if curved:
        angle, inwards = bend(poses)
        cos = np.cos(angle * bins)
        sin = np.sin(angle * bins)
        across = (sin * step + (1 - cos) * inwards) / angle
        step = cos * step + sin * inwards
    return np.stack(np.broadcast_arrays(source, centre + across + rows * row_step, step, row_step), -2)


def headings(poses: NDArray, parallel: bool) -> NDArray:
    """Return the directions of the rays through the detectors' centres, which are not unit vectors."""
    return -poses[..., SOURCE, :] if parallel else poses[..., CENTRE, :] - poses[..., SOURCE, :]


def projected_points(
    poses: NDArray, points: NDArray, parallel: bool, curved: bool
) -> tuple[NDArray, NDArray]:
    """Project points onto the detectors, and return how many bins and rows from the centres they fall."""
    source, centre, step, row_step = np.moveaxis(poses, -2, 0)
    ray = source if parallel else points - source
    normal = np.cross(step, row_step)
    if curved:
        angle, inwards = bend(poses)
        across = dot(ray, step)
        ahead = -dot(ray, inwards)
        hit = source + ray * dot(step, step) / angle / np.hypot(across, ahead) - centre
        return (np.arctan2(across, ahead) / angle)[..., 0], (dot(hit, row_step) / dot(row_step, row_step))[
            ..., 0
        ]
    hit = points - centre + ray * dot(centre - points, normal) / dot(ray, normal)
    duals = np.cross(row_step, normal), np.cross(normal, step)
    bins, rows = ((dot(hit, dual) / dot(normal, normal))[..., 0] for dual in duals)
    return bins, rows


def in_space(vectors: Any, library: ModuleType) -> Any:
    """Return `(..., 4, 3)` poses from ASTRA's 12 or 6 numbers a view. A 2D detector's row is 1 high."""
    if vectors.shape[-1] == 12:
        return vectors.reshape(*vectors.shape[:-1], 4, 3)
    zero = 0 * vectors[..., 0]
    in_plane = [library.stack([vectors[..., n], vectors[..., n + 1], zero], -1) for n in (0, 2, 4)]
    return library.stack([*in_plane, library.stack([zero, zero, zero + 1], -1)], -2)
