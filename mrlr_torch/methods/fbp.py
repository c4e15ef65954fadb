"""Filtered back-projection, the baseline."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from mrlr_torch.geometry import ConeBeam, DivergentBeam, Geometry
from mrlr_torch.numerics import at_least_single
from mrlr_torch.operators.base import require_trailing


def fbp(geometry: Geometry, sinogram: Tensor) -> Tensor:
    """Reconstruct each frame from its own views with the ramp filter; FDK for a cone beam.

    Each view is weighted by the angle it stands for, so views may repeat or be unevenly spaced.
    There are no Parker weights: a fan or cone is accurate over whole turns only.
    """
    require_trailing("the sinogram", sinogram, geometry.sinogram_shape)
    g, like = geometry, at_least_single(sinogram)
    batch, rows = sinogram.shape[: -len(g.sinogram_shape)], g.rows or 1
    views = like.reshape(-1, g.frames, g.views, rows, g.bins)

    def centred(n: int, step: float, shift: float = 0.0) -> Tensor:
        return (torch.arange(n).to(like) - (n - 1) / 2 - shift) * step

    beside, closeness = (g.source_offset, 1 / g.source_origin) if isinstance(g, DivergentBeam) else (0.0, 0.0)
    height, plane = (g.source_height, g.plane_offset_rows) if isinstance(g, ConeBeam) else (0.0, 0.0)
    pitch = g.detector_pixel / g.magnification
    foot = g.axis_offset_bins + beside / g.detector_pixel  # the column that faces the source
    across = centred(g.bins, pitch, foot) * closeness
    up = centred(rows, pitch, plane)[:, None] * closeness
    views = _ramp(views * (1 - across * beside * closeness) * (1 + across**2 + up**2).rsqrt()) / pitch

    depth, tall, wide = (1, *g.image_shape)[-3:]
    x, y = centred(wide, g.pixel_size), -centred(tall, g.pixel_size)[:, None]
    z = centred(depth, g.pixel_size)[:, None, None] - height
    frames = []
    for t, angles in enumerate(g.angles_rad):
        frame = like.new_zeros(len(views), depth * tall, wide)
        for view, angle, share in zip(views[:, t].unbind(1), angles, _shares(angles), strict=True):
            cos, sin = math.cos(angle), math.sin(angle)
            zoom = 1 / (1 + (y * cos - x * sin) * closeness)
            column = (x * cos + y * sin - beside) * zoom / pitch + foot
            row = z * zoom / pitch + plane
            grid = torch.stack([column.expand_as(row) * 2 / g.bins, row * 2 / rows], -1).view(1, -1, wide, 2)
            smear = grid_sample(view[None], grid, align_corners=False)[0]
            frame = frame + smear * (share * zoom**2).repeat(depth, 1)
        frames.append(frame)
    return torch.stack(frames, 1).view(*batch, *g.sequence_shape)


def _ramp(lines: Tensor) -> Tensor:
    """Convolve with the band-limited ramp, sampled in space so that it has no offset."""
    size = 2 ** math.ceil(math.log2(2 * lines.shape[-1]))
    n = torch.arange(size).to(lines)
    n = torch.minimum(n, size - n)
    kernel = torch.where(n == 0, 0.25, -(n % 2) / (math.pi * n.clamp_min(1)) ** 2)
    return torch.fft.irfft(torch.fft.rfft(lines, size) * torch.fft.rfft(kernel), size)[..., : lines.shape[-1]]


def _shares(angles: np.ndarray) -> np.ndarray:
    """Half the gaps on either side of each direction, π in all. A missing wedge counts as a usual gap."""
    directions, which, repeats = np.unique(
        np.round(angles / np.pi, 6) % 1, return_inverse=True, return_counts=True
    )
    gaps = np.diff(directions, append=directions[0] + 1)
    usual = (1 - gaps.max()) / max(len(gaps) - 1, 1) or 1
    gaps = np.where(gaps > 8 * usual, usual, gaps)
    shares = ((gaps + np.roll(gaps, 1)) / repeats)[which]
    return np.pi * shares / shares.sum()
