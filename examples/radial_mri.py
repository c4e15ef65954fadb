"""Reconstruct golden-angle radial MRI with torchkbnufft's operator, automatic weights and a report.

pip install torchkbnufft
python examples/radial_mri.py
"""

import math

import torch
import torchkbnufft
from torch import Tensor

import mrlr_torch as mrlr

GOLDEN_ANGLE = math.pi * (5**0.5 - 1) / 2


def radial(coil_maps: Tensor, frames: int, spokes: int) -> mrlr.operators.Pair:
    """Return the map from `(T, H, W)` to `(T, coils, spokes, samples)`. Frames are torchkbnufft's batch."""
    coils, *size = coil_maps.shape
    angles = GOLDEN_ANGLE * torch.arange(frames * spokes).view(frames, spokes, 1)
    radii = math.pi * (torch.arange(2 * size[0]) / size[0] - 1)
    places = torch.stack([radii * angles.sin(), radii * angles.cos()], 1).flatten(2)
    there = torchkbnufft.KbNufft(size, numpoints=4)
    back = torchkbnufft.KbNufftAdjoint(size, numpoints=4)
    maps = coil_maps[None]
    return mrlr.operators.Pair(
        lambda x: there(x[:, None], places, smaps=maps).view(frames, coils, spokes, -1),
        lambda y: back(y.flatten(2), places, smaps=maps)[:, 0],
        (frames, *size),
        torch.complex64,
    )


def simulate(size: int, frames: int, spokes: int, coils: int = 4) -> mrlr.OperatorScan:
    truth = mrlr.phantom.Phantom(contrast=1).frames(torch.linspace(0, 0.5, frames), size).to(torch.complex64)
    axis = torch.linspace(-1, 1, size)
    turns = torch.exp(2j * math.pi * torch.arange(coils) / coils)
    pixels = axis[:, None] + 1j * axis
    A = radial(turns[:, None, None] / (1 + (pixels - turns[:, None, None]).abs() ** 2), frames, spokes)
    clean = A(truth)
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(0))
    density = (torch.arange(2 * size) - size).abs().clamp_min(
        0.25
    ) / size  # it makes the solver converge sooner
    data = clean + 0.03 * clean.abs().mean() * noise
    return mrlr.OperatorScan(A, data, ray_weights=density, view_axis=2, reference=truth)


def main(size: int = 48, frames: int = 6, spokes: int = 8) -> float:
    scan = simulate(size, frames, spokes)
    outcome = mrlr.run(scan, progress=True)
    mrlr.report("radial.html", scan, outcome, overwrite=True)
    error = float(mrlr.metrics.relative_error(outcome.image, scan.reference, ndim=3))
    print(f"{outcome.method.name} has a relative error of {error:.3f}; see radial.html")
    return error


if __name__ == "__main__":
    main()
