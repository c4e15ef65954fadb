"""Scenes of our own with known truth, for judging the motion fit and the automatic weights."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, grid_sample, interpolate

import mrlr_torch as mrlr
from mrlr_torch.geometry import Geometry
from mrlr_torch.phantom import Phantom, simulate

GOLDEN = 111.246

Balls = Callable[[float], tuple[NDArray, NDArray, NDArray]]
"""From a time in [-1/2, 1/2] to centres `(n, ndim)` as (x, y, z), radii and densities, in half-widths."""


def scan_of(
    balls: Balls, size: int, frames: int, window: int, noise: float, step: float = GOLDEN
) -> mrlr.Scan:
    """Parallel views in closed form, each at its own time, and the balls in the middle of each window."""
    views, ndim = frames * window, balls(0)[0].shape[1]
    fine = (np.arange(2 * size) + 0.5) / size - 1
    angles, sinogram = np.deg2rad(step * np.arange(views)), np.zeros((views, *[2 * size] * (ndim - 1)))
    reference = np.zeros((frames, *[2 * size] * ndim), "f4")

    def squares(centre: NDArray, radius: float) -> tuple[tuple[slice, ...], NDArray]:
        box = tuple(slice(*np.searchsorted(fine, [c - radius, c + radius])) for c in centre)
        return box, radius**2 - sum(
            np.ix_(*[(fine[part] - c) ** 2 for part, c in zip(box, centre, strict=True)])
        )

    for view, angle, time in zip(sinogram, angles, (np.arange(views) + 0.5) / views - 0.5, strict=True):
        for (x, y, *z), radius, density in zip(*balls(time), strict=True):
            box, inside = squares(np.array([*z, x * np.cos(angle) + y * np.sin(angle)]), radius)
            view[box] += size * density * np.sqrt(inside.clip(min=0))
    for frame, time in zip(reference, (np.arange(frames) + 0.5) / frames - 0.5, strict=True):
        for (x, y, *z), radius, density in zip(*balls(time), strict=True):
            box, inside = squares(np.array([*z, -y, x]), radius)
            frame[box] += density * (inside > 0)

    def halved(array: NDArray) -> torch.Tensor:
        pool = getattr(torch.nn.functional, f"avg_pool{array.ndim - 1}d")
        return pool(torch.tensor(array).float(), 2)

    clean = halved(sinogram)[None]
    draw = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    rows = size if ndim == 3 else None
    geometry = mrlr.ParallelBeam(angles_rad=angles, bins=size, rows=rows, image_shape=(size,) * ndim)
    scan = mrlr.Scan(clean + noise * clean.max() * draw, geometry).windows(window)
    return replace(scan, reference=halved(reference))


def pack(ndim: int, radius: float, move: Callable[[NDArray, float], NDArray], seed: int = 0) -> Balls:
    """Rigid grains that do not touch at first. `move` carries their centres."""
    rng, centres, radii = np.random.default_rng(seed), np.zeros((0, ndim)), np.zeros(0)
    for centre, size in zip(
        rng.uniform(-0.7, 0.7, (1500, ndim)), radius * rng.uniform(0.6, 1.4, 1500), strict=True
    ):
        if (
            np.hypot(*centre[:2]) < 0.72
            and (np.linalg.norm(centres - centre, axis=1) > 1.2 * (radii + size)).all()
        ):
            centres, radii = np.vstack([centres, centre]), np.append(radii, size)
    densities = rng.uniform(0.5, 1, len(radii))
    return lambda time: (move(centres, time), radii, densities)


def turned(centres: NDArray, angles: NDArray | float) -> NDArray:
    moved = centres.copy()
    moved[:, 0] = centres[:, 0] * np.cos(angles) - centres[:, 1] * np.sin(angles)
    moved[:, 1] = centres[:, 0] * np.sin(angles) + centres[:, 1] * np.cos(angles)
    return moved


def slip(centres: NDArray, time: float) -> NDArray:
    """Two halves slide past one another, while all is squeezed."""
    return centres * [1, 1 - 0.12 * time] + np.sign(centres[:, 1:]) * [0.12 * time, 0]


def crossing(time: float) -> tuple[NDArray, NDArray, NDArray]:
    """Two discs pass one another inside a faint one."""
    centres = np.array([[0, 0], [0.9 * time, 0.25], [-0.7 * time, -0.25 + 0.3 * time**2]])
    return centres, np.array([0.85, 0.18, 0.13]), np.array([0.25, 0.7, 0.5])


def rolling(time: float) -> tuple[NDArray, NDArray, NDArray]:
    """A dense disc crosses a faint one from side to side."""
    return np.array([[0, 0], [0.8 * time, 0.6 * time]]), np.array([0.78, 0.2]), np.array([0.25, 0.9])


def appearing(time: float) -> tuple[NDArray, NDArray, NDArray]:
    """In a pack that keeps still, every fifth grain appears at once."""
    centres, radii, densities = STILL(time)
    return centres, radii, densities * ((np.arange(len(radii)) % 5 > 0) | (time > 0))


def filmed(frame: Callable[[Tensor, float], Tensor], g: Geometry, times: Tensor, noise: float) -> mrlr.Scan:
    """One frame whose views each see `frame(points, time)` at their own time, at twice the resolution."""
    fine = replace(g, image_shape=tuple(2 * n for n in g.image_shape), pixel_size=g.pixel_size / 2)
    views = [
        mrlr.Projector(replace(fine, angles_rad=[angle]))(frame(points(g), time)[None])
        for angle, time in zip(g.angles_rad[0], times.tolist(), strict=True)
    ]
    clean = torch.cat(views, 1)
    draw = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    return mrlr.Scan(clean + noise * clean.max() * draw, g)


def stills(frame: Callable[[Tensor, float], Tensor], g: Geometry, times: Tensor) -> Tensor:
    pool = avg_pool2d if g.rows is None else avg_pool3d
    return torch.cat([pool(frame(points(g), time)[None], 2) for time in times.tolist()])


def points(g: Geometry) -> Tensor:
    """`(ndim, *space)`: the centres of the half pixels, in half-widths."""
    axes = [(torch.arange(2 * n) + 0.5 - n) / max(g.image_shape) for n in g.image_shape]
    return torch.stack(torch.meshgrid(axes, indexing="ij"))


def marbled(places: Tensor, grain: int) -> Tensor:
    """A random pattern from -1 to 1 that changes sign about `grain` times across the image."""
    values = torch.randn(1, 1, *[grain] * len(places), generator=torch.Generator().manual_seed(grain))
    smooth = interpolate(values, scale_factor=4, mode="bicubic" if len(places) == 2 else "trilinear")
    return grid_sample(smooth, places.movedim(0, -1)[None], align_corners=False)[0, 0].tanh()


def textured() -> mrlr.Scan:
    """A shell with veins and fine grain, which is bent and squeezed ever faster."""

    def frame(at: Tensor, time: float) -> Tensor:
        y, x = at + (time**2 / 2 + time / 2 - 0.4) * torch.stack(
            [0.12 * (3 * at[1]).cos(), 0.1 * at[1] * (1 + at[0])]
        )
        at, radius = torch.stack([y, x]), (x**2 + 1.2 * y**2).sqrt()
        flesh = (marbled(at, 12).abs() > 0.25) * (0.55 + 0.12 * marbled(at, 50))
        return torch.where(radius < 0.68, flesh, (radius < 0.77) * (0.8 + 0.15 * marbled(at, 40)))

    g = mrlr.ParallelBeam(angles_rad=np.deg2rad(GOLDEN * np.arange(160)), bins=96, image_shape=(96, 96))
    times = (torch.arange(160) + 0.5) / 160
    return replace(filmed(frame, g, times, 0.003).windows(1), reference=stills(frame, g, times))


def breathing() -> mrlr.Scan:
    """Lungs with vessels and a liver below, which slide along a wall that keeps still, in a cone beam."""

    def frame(at: Tensor, phase: float) -> Tensor:
        z, y, x = at
        radius, depth = (x**2 + 1.6 * y**2).sqrt(), math.cos(math.pi * phase) ** 4
        z = z + 0.2 * depth * (0.6 - z / 2).clamp(0, 1)
        y = y + 0.03 * math.sin(2 * math.pi * phase) * (1 - radius)
        lung = (z > -0.1 - 1.2 * ((x.abs() - 0.35) ** 2 + y**2)) & (x.abs() > 0.12)
        inside = torch.where(lung, 0.2 + 0.5 * (marbled(torch.stack([z, y, x]), 16) > 0.6), 1.0)
        wall = (radius < 0.9) * (0.9 + 0.6 * ((radius < 0.8) & ((20 * at[0]).sin() > 0.3)))
        return torch.where(radius < 0.72, inside, wall)

    beam = {"source_origin": 130.0, "origin_detector": 65.0, "detector_pixel": 1.5, "bins": 48, "rows": 36}
    g = mrlr.ConeBeam(angles_rad=np.arange(200) * np.pi / 100, image_shape=(28, 40, 40), **beam)
    phase = (torch.arange(200) / 16.7 + 0.2 * (torch.arange(200) / 23).sin()) % 1
    scan = replace(filmed(frame, g, phase, 0.01), phase=phase[None]).phases(8)
    return replace(scan, reference=stills(frame, g, torch.arange(8) / 8))


STILL = pack(2, 0.07, lambda centres, time: centres)

SCENES: dict[str, Callable[[], mrlr.Scan]] = {
    "one slow turn": lambda: simulate(Phantom(seed=31), size=96, window=19, stride=11),
    "eight turns": lambda: simulate(Phantom(seed=32), size=96, step_deg=8, window=23, stride=22),
    "slip": lambda: scan_of(pack(2, 0.045, slip), 96, 12, 8, 0.02),
    "turn by 40°": lambda: scan_of(pack(2, 0.06, lambda c, t: turned(c, 0.7 * t), 1), 64, 96, 1, 0.005),
    "crossing": lambda: scan_of(crossing, 64, 20, 2, 0.01),
    "rolling": lambda: scan_of(rolling, 48, 32, 1, 0.01, 67.0),
    "textured": textured,
    "discs": lambda: scan_of(pack(2, 0.16, lambda c, t: c + 0.2 * t * np.sin(40 * c), 4), 96, 16, 10, 0.02),
    "appearing": lambda: scan_of(appearing, 64, 12, 8, 0.02),
    "still": lambda: scan_of(STILL, 64, 8, 6, 0.02),
    "twist, 3D": lambda: scan_of(
        pack(3, 0.13, lambda c, t: turned(c, 0.6 * t * c[:, 2]), 2), 32, 10, 4, 0.02
    ),
    "breathing, 3D": breathing,
    "contrast": lambda: simulate(
        Phantom(seed=33, translation=0, deformation=0, rotation=0, contrast=1),
        size=64,
        beam="fan",
        views=96,
        step_deg=47,
        window=8,
        noise=0.01,
    ),
    "dense": lambda: scan_of(pack(2, 0.05, lambda c, t: c, 6), 96, 1, 90, 0.05),
    "still frames, 3D": lambda: scan_of(pack(3, 0.09, lambda c, t: c, 5), 40, 6, 6, 0.03),
    "still, 3D": lambda: scan_of(pack(3, 0.13, lambda c, t: c, 3), 32, 1, 16, 0.02),
}

MOVING = [name for name in SCENES if name not in ("dense", "still, 3D", "still frames, 3D")]
"""Those for the method `motion`. In "still", "appearing" and "contrast" it has nothing to follow."""
