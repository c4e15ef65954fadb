"""Scanners in the laboratory's terms, and the exact shadows of balls in them. None of the package's code."""

import numpy as np
from scipy.spatial.transform import Rotation

BALLS = np.array(
    [
        (0, 0, 0, 9, 0.04),
        (4, 2, 3, 2.5, 0.1),
        (-3, -4, -4, 2, 0.12),
        (-2, 5, 0, 1.8, 0.1),
        (3, -3, -2, 2, -0.03),
    ]
)
"""Each is x, y, z, radius and density."""


def poses(degrees, source=None, pixel=(1, 1), lean=0, roll=0, rise=0, shifts=0):
    """`(views, 4, 3)`. The detector passes through the axis, and `shifts` slide the sample over it."""
    degrees = np.asarray(degrees, float)
    detector = Rotation.from_euler("y", roll, True).apply([(pixel[0], 0, 0), (0, 0, pixel[1])])
    lab = np.array([[(0, -(source or 1), 0), (0, 0, 0), *detector]] * len(degrees), float)
    lab[:, 1] -= np.broadcast_to(shifts, (len(degrees), 2)) @ detector
    turns = Rotation.from_euler("z", degrees[:, None], True) * Rotation.from_euler("x", -lean, True)
    found = np.stack([turns.apply(lab[:, n]) for n in range(4)], 1)
    found[:, 0 if source else 1 : 2, 2] -= rise * (degrees - (degrees[0] + degrees[-1]) / 2)[:, None] / 360
    return found


def _fine(count, parts):
    return (np.arange(count * parts) + 0.5) / parts - count / 2


def shadows(views, rows, bins, parallel=False, curved=False, balls=BALLS, parts=2):
    """`(views, rows, bins)`. A curved detector is an arc about the source. `balls` may depend on the time."""
    u, v = _fine(bins, parts)[:, None], _fine(rows, parts if rows > 1 else 1)[:, None, None]
    found = []
    for n, (source, centre, step, rise) in enumerate(views):
        pixels = centre + u * step + v * rise
        if curved:
            arm = centre - source - rise * (rise @ (centre - source)) / (rise @ rise)
            angle = u * np.linalg.norm(step) / np.linalg.norm(arm)
            pixels = centre - arm + np.cos(angle) * arm + np.sin(angle) / angle * u * step + v * rise
        rays = np.broadcast_to(-source, pixels.shape) if parallel else pixels - source
        rays, total = rays / np.linalg.norm(rays, axis=-1, keepdims=True), 0
        for *middle, radius, density in balls((n + 0.5) / len(views)) if callable(balls) else balls:
            miss = (np.cross(middle - pixels, rays) ** 2).sum(-1)
            total += 2 * density * np.sqrt((radius**2 - miss).clip(0))
        found.append(total.reshape(rows, -1, bins, parts).mean((1, 3)))
    return np.array(found, "f4")


def picture(shape, centre=(0, 0, 0), balls=BALLS):
    """The balls on a grid `(D, H, W)` of unit voxels about this centre."""
    parts = 3 if shape[0] > 1 else 1, 3, 3
    z, y, x = np.meshgrid(*map(_fine, shape, parts), indexing="ij")
    points = np.stack([x, -y, z], -1) + centre
    fine = sum(
        density * (np.linalg.norm(points - middle, axis=-1) < radius) for *middle, radius, density in balls
    )
    return fine.reshape([n for pair in zip(shape, parts, strict=True) for n in pair]).mean((1, 3, 5))


def noisy(views, level=0.005):
    return (views + level * np.random.default_rng(0).standard_normal(views.shape)).astype("f4")


def error(image, truth):
    return float(np.linalg.norm(np.asarray(image).reshape(truth.shape) - truth) / np.linalg.norm(truth))
