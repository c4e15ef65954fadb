"""Moving discs, with exact line integrals and exact pictures. Lengths are in units of the body's radius."""

from dataclasses import dataclass

import numpy as np
import torch

import mrlr_torch as mrlr

GOLDEN = 111.246


@dataclass(frozen=True)
class Scene:
    """`discs` has rows (x, y, radius, density, speed along x, speed along y); time runs from -1/2 to 1/2."""

    discs: np.ndarray
    radius: float

    def at(self, time):
        x, y, r, density, vx, vy = self.discs.T
        return (
            self.radius * (x + vx * time),
            self.radius * (y + vy * time),
            self.radius * r,
            density / self.radius,
        )

    def sinogram(self, degrees, bins, axis=None, source=1e7):
        """The detector passes through the axis, and each bin averages three rays."""
        axis = (bins - 1) / 2 if axis is None else axis
        u = (np.arange(bins) - axis)[:, None, None] + np.array([-1, 0, 1])[:, None] / 3
        views = []
        for angle, time in zip(np.deg2rad(degrees), np.linspace(-0.5, 0.5, len(degrees)), strict=True):
            x, y, r, density = self.at(time)
            across, along = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
            miss = (across * source - u * (along + source)) / np.hypot(source, u)
            views.append((2 * density * np.sqrt(np.maximum(r**2 - miss**2, 0))).sum(-1).mean(-1))
        return np.array(views)

    def frames(self, count, size):
        places = (np.arange(3 * size) - (3 * size - 1) / 2) / 3
        pictures = [
            sum(
                d * (np.hypot(places - x, places[:, None] + y) < r)
                for x, y, r, d in zip(*self.at(t), strict=True)
            )
            for t in (np.arange(count) + 0.5) / count - 0.5
        ]
        return torch.tensor(np.array(pictures)).float().view(count, size, 3, size, 3).mean((2, 4))

    def error(self, image, within=None):
        """Relative, in the circle of `within` pixels, or the largest that fits."""
        frames, size, _ = image.shape
        places = torch.arange(size) - (size - 1) / 2
        inside, truth = places.hypot(places[:, None]) < (within or size / 2 - 1), self.frames(frames, size)
        return float((torch.as_tensor(image) - truth)[:, inside].norm() / truth[:, inside].norm())


def body(radius, seed=0, inclusions=8, grain=0.1, speed=0.0, centre=(0, 0), more=()):
    """A disc that attenuates by 1 along its diameter, with inclusions that move within it."""
    rng = np.random.default_rng(seed)
    reach = (0.95 - 1.4 * grain - speed / 2) * np.sqrt(rng.random(inclusions))
    angle = 7 * rng.random(inclusions)
    heading = 7 * rng.random(inclusions)
    parts = [
        centre[0] + reach * np.cos(angle),
        centre[1] + reach * np.sin(angle),
        grain * rng.uniform(0.6, 1.4, inclusions),
        rng.choice([-0.2, 0.4, 0.6], inclusions),
        speed * np.cos(heading),
        speed * np.sin(heading),
    ]
    return Scene(np.array([(*centre, 1, 0.5, 0, 0), *np.transpose(parts), *more]), radius)


def noisy(sinogram, seed=0, photons=2e4):
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-sinogram))
    return -np.log(np.maximum(counts, 1) / photons)


def scan_of(sinogram, degrees, window=None, size=None, source=None, offset=0.0):
    bins = sinogram.shape[-1]
    grid = {"angles_rad": np.deg2rad(degrees), "bins": bins, "image_shape": (size or bins,) * 2}
    grid["axis_offset_bins"] = offset
    beam = (
        mrlr.FanBeam(**grid, source_origin=source, origin_detector=0) if source else mrlr.ParallelBeam(**grid)
    )
    scan = mrlr.Scan(torch.tensor(sinogram[None]).float(), beam)
    return scan.windows(window) if window else scan
