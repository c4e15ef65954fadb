"""A breathing chest of discs or balls, with exact line integrals and each view's true phase."""

import numpy as np
import torch

import mrlr_torch as mrlr
from tests.io.files import chords

BEAMS = ("parallel", "fan", "3D parallel", "cone")
SOURCE = 4.0


def uneven_phase(views, cycles, seed=0, spread=0.2):
    """Cycles whose lengths differ by up to `spread`, with the scan starting in the middle of one."""
    ends = np.cumsum(1 + spread * np.random.default_rng(seed).uniform(-1, 1, round(cycles) + 5))
    return np.interp(ends[0] + 0.37 + cycles * np.arange(views) / views, ends, np.arange(len(ends))) % 1


def breath(phase):
    """1 at end-inhale, with a long pause near 0."""
    return np.cos(np.pi * phase) ** 4


def chest(depth):
    """Rows of (x, y, z, radius, density). The lung grows as a tumour in it and the liver move."""
    return np.array(
        [
            (0, 0, 0, 0.85, 1),
            (0.1, -0.6, 0.1, 0.12, 1.5),
            (-0.3, 0.1, 0.1, 0.35 + 0.04 * depth, -0.7),
            (-0.3 + 0.05 * depth, 0.15 - 0.12 * depth, 0.15 - 0.15 * depth, 0.1, 1),
            (0.4, 0.1 + 0.1 * depth, -0.1 - 0.15 * depth, 0.25, 0.5),
        ]
    )


def scan_of(depths, degrees, beam="parallel", bins=32, noise=0.01, scene=chest, reach=1.0):
    """One frame. The detector passes through the axis, and reaches from -`reach` to `reach`."""
    volume, divergent, pixel = beam in BEAMS[2:], beam in BEAMS[1::2], 2 * reach / bins
    rows = bins // 2 if volume else 1
    u, v = ((np.arange(n) - (n - 1) / 2) * pixel for n in (3 * bins, rows))
    views = []
    for depth, angle in zip(depths, np.deg2rad(degrees), strict=True):
        cos, sin = np.cos(angle), np.sin(angle)
        pixels = u[:, None] / 3 * [cos, sin, 0] + v[:, None, None] * [0, 0, 1]
        balls = scene(depth) * [1, 1, volume, 1, 1]
        views.append(chords(pixels, (SOURCE if divergent else 1e6) * np.array([sin, -cos, 0]), balls))
    values = np.reshape(views, (len(views), rows, bins, 3)).mean(-1)
    values += noise * values.max() * np.random.default_rng(1).normal(size=values.shape)
    grid = {"angles_rad": np.deg2rad(degrees), "bins": bins, "pixel_size": pixel, "detector_pixel": pixel}
    grid |= {"image_shape": (rows, bins, bins), "rows": rows} if volume else {"image_shape": (bins, bins)}
    kind = mrlr.ConeBeam if volume else mrlr.FanBeam
    geometry = (
        kind(**grid, source_origin=SOURCE, origin_detector=0) if divergent else mrlr.ParallelBeam(**grid)
    )
    return mrlr.Scan(torch.tensor(values).float().view(geometry.sinogram_shape), geometry)


def frames(count, size):
    """The 2D chest at the phases t / count."""
    x = (np.arange(3 * size) + 0.5) / (1.5 * size) - 1
    pictures = [
        sum(d * (np.hypot(x - a, x[:, None] + b) < r) for a, b, _, r, d in chest(breath(t / count)))
        for t in range(count)
    ]
    return torch.tensor(np.array(pictures)).float().view(count, size, 3, size, 3).mean((2, 4))


def phase_error(scan, truth):
    """The root mean square of the circular difference, in cycles."""
    return float(np.sqrt(np.mean(((scan.joined().phase[0].numpy() - truth + 0.5) % 1 - 0.5) ** 2)))
