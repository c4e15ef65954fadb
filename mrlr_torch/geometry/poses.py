"""The pose of a view is `(4, 3)`: its source, its detector's centre, and the steps to the next bin and row.

A parallel beam has the direction towards its source in place of that. A curved detector is a cylinder about
the source, which the step to the next bin touches at the centre.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

SOURCE, CENTRE, BIN, ROW = range(4)


def turned_about_z(library: ModuleType, pose: Sequence[Sequence[Any]], angles: Any) -> Any:
    """Return the poses at these angles from that at angle 0. The `library` is NumPy or torch."""
    cos = library.cos(angles)
    sin = library.sin(angles)
    turned = [library.stack([x * cos - y * sin, x * sin + y * cos, z + 0 * cos], -1) for x, y, z in pose]
    return library.stack(turned, -2)


def dot(a: Any, b: Any) -> Any:
    """Return the scalar products along the last axis, which stays."""
    return (a * b).sum(-1)[..., None]


def bend(poses: Any) -> tuple[Any, Any]:
    """Return a curved detector's angle from bin to bin, and a step of that length towards the source."""
    source, centre, step, rise = (poses[..., n, :] for n in range(4))
    inwards = source - centre - rise * dot(source - centre, rise) / dot(rise, rise)
    angle = (dot(step, step) / dot(inwards, inwards)) ** 0.5
    return angle, angle * inwards


def recentred(poses: NDArray, bins: Any, rows: Any, curved: bool) -> NDArray:
    """Return the poses of detectors whose centres lie so many bins and rows further along these."""
    source, centre, step, rise = np.moveaxis(poses, -2, 0)
    bins = np.asarray(bins)[..., None]
    rows = np.asarray(rows)[..., None]
    across = bins * step
    if curved:
        angle, inwards = bend(poses)
        cos = np.cos(angle * bins)
        sin = np.sin(angle * bins)
        across = (sin * step + (1 - cos) * inwards) / angle
        step = cos * step + sin * inwards
    return np.stack(np.broadcast_arrays(source, centre + across + rows * rise, step, rise), -2)


def headings(poses: NDArray, parallel: bool) -> NDArray:
    """Return the directions of the rays through the centres. They are no unit vectors."""
    return -poses[..., SOURCE, :] if parallel else poses[..., CENTRE, :] - poses[..., SOURCE, :]


def shadows(poses: NDArray, points: NDArray, parallel: bool, curved: bool) -> tuple[NDArray, NDArray]:
    """Return how many bins and rows from the detectors' centres these points fall."""
    source, centre, step, rise = np.moveaxis(poses, -2, 0)
    ray = source if parallel else points - source
    normal = np.cross(step, rise)
    if curved:
        angle, inwards = bend(poses)
        across = dot(ray, step)
        ahead = -dot(ray, inwards)
        hit = source + ray * dot(step, step) / angle / np.hypot(across, ahead) - centre
        return (np.arctan2(across, ahead) / angle)[..., 0], (dot(hit, rise) / dot(rise, rise))[..., 0]
    hit = points - centre + ray * dot(centre - points, normal) / dot(ray, normal)
    duals = np.cross(rise, normal), np.cross(normal, step)
    bins, rows = ((dot(hit, dual) / dot(normal, normal))[..., 0] for dual in duals)
    return bins, rows


def in_space(vectors: Any, library: ModuleType) -> Any:
    """Return the poses of ASTRA's 12 or 6 numbers a view. The rows of the latter are as tall as a unit."""
    if vectors.shape[-1] == 12:
        return vectors.reshape(*vectors.shape[:-1], 4, 3)
    x = vectors
    zero = 0 * vectors[..., 0]
    ends = [library.stack([x[..., n], x[..., n + 1], zero], -1) for n in (0, 2, 4)]
    return library.stack([*ends, library.stack([zero, zero, zero + 1], -1)], -2)
