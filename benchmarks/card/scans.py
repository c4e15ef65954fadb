"""Generated scans for a card. They are the same in every process, and on every device up to rounding."""

from pathlib import Path

import numpy as np
import torch

import mrlr_torch as mrlr
from mrlr_torch.cli.timing import GOLDEN_ANGLE
from mrlr_torch.numerics.lanczos import seeded_noise

BALLS = 14
NOISE = 0.01
"""The noise is this share of the largest line integral."""


def balls(shape: tuple[int, ...], frames: int, device: torch.device) -> torch.Tensor:
    """Return soft-edged balls in a cylinder. They drift apart, and every third one appears at some time."""
    random = np.random.default_rng(0)
    axes = torch.meshgrid([torch.linspace(-1, 1, n, device=device) for n in shape], indexing="ij")
    sharpness = shape[-1] / 2
    cylinder = 0.3 * (sharpness * (0.85 - axes[-1].hypot(axes[-2]))).clamp(0, 1)
    sequence = cylinder.repeat(frames, *[1] * len(shape))
    for number in range(BALLS):
        centre = random.uniform(-0.42, 0.42, len(shape))
        radius = random.uniform(0.08, 0.18)
        first = random.integers(frames) if number % 3 == 0 else 0
        for t in range(first, frames):
            place = centre * (1 + 0.2 * t / frames)
            distance = sum((axis - x) ** 2 for axis, x in zip(axes, place, strict=True)).sqrt()
            sequence[t] += 0.4 * (sharpness * (radius - distance)).clamp(0, 1)
    return sequence / shape[-1]


def write_ct(path: Path, shape: tuple[int, ...], frames: int, views: int, device: str = "cpu") -> Path:
    """Write a fan or cone beam. It is projected on its own grid, so its errors are no measure of a method."""
    angles = 2 * GOLDEN_ANGLE * np.arange(frames * views).reshape(frames, views) % (2 * np.pi)
    ends = {"source_origin": 3.0 * shape[-1], "origin_detector": 3.0 * shape[-1], "detector_pixel": 2.0}
    sizes = {"angles_rad": angles, "bins": shape[-1], "image_shape": shape}
    g = mrlr.ConeBeam(**sizes, **ends, rows=shape[0]) if len(shape) == 3 else mrlr.FanBeam(**sizes, **ends)
    clean = mrlr.Projector(g)(balls(shape, frames, torch.device(device))).cpu()
    noisy = clean + NOISE * clean.max() * seeded_noise(clean)
    np.savez(path, sinogram=noisy, angles_deg=np.rad2deg(angles), image_size=shape, **ends)
    return path


def write_mri(path: Path, side: int, frames: int) -> Path:
    images = balls((side, side), frames, torch.device("cpu")).numpy() * np.exp(0.5j)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="ortho"), (1, 2))
    mask = np.random.default_rng(0).random((frames, side, 1)) < 0.4
    mask[:, side // 2 - 2 : side // 2 + 3] = True
    np.savez(path, kspace=(kspace * mask)[:, None].astype("c8"), mask=mask)
    return path
