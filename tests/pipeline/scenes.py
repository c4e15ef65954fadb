"""Small scans that are cut into pieces by a small `memory`."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch.nn.functional import avg_pool3d

import mrlr_torch as mrlr

WEIGHTS = {"method": "mrlr-tv", "weight": 4e-4, "tv_weight": 5e-4, "time_weight": 7e-4}


def frame(shape, time, radius=0.4, height=0.47):
    """A column of dense bands and beads that sways. Lengths are in widths, and heights in the volume's."""
    z, y, x = torch.meshgrid([(torch.arange(n) + 0.5) / n - 0.5 for n in shape], indexing="ij")
    up, x = z * shape[0] / shape[2], x + 0.05 * (time - 0.5) * (6 * z).cos()
    pattern = (15 * x + 2 * up).sin() * (13 * y).cos() * (11 * up + time).sin() + 0.4 * (
        9 * (x - y + up)
    ).sin()
    return (x.hypot(y) < radius) * (z.abs() < height) * (0.3 + 0.6 * (pattern > 0.25))


@cache
def scan(beam, shape=(48, 24, 24), frames=4, views=10, distance=100, **sample):
    """Its data come from a grid twice as fine, with 1% of noise."""
    common = {
        "angles_rad": np.deg2rad(111.246 * np.arange(frames * views)).reshape(frames, views),
        "image_shape": shape,
    }
    if beam == "cone":
        ends = {"source_origin": distance, "origin_detector": distance, "detector_pixel": 2}
        g = mrlr.ConeBeam(**common, **ends, bins=shape[2] + 4, rows=shape[0] + 8)
    else:
        g = mrlr.ParallelBeam(**common, bins=shape[2] + 4, rows=shape[0])
    fine = replace(g, image_shape=tuple(2 * n for n in shape), pixel_size=0.5)
    truth = torch.stack([frame(fine.image_shape, t / frames, **sample) for t in range(frames)])
    clean = mrlr.Projector(fine)(truth)
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    return mrlr.Scan(clean + 0.01 * clean.max() * noise, g, reference=avg_pool3d(truth, 2))


def write(path, scan, **arrays):
    g = scan.geometry
    stated = {
        key: getattr(g, key)
        for key in ("source_origin", "origin_detector", "detector_pixel")
        if hasattr(g, key)
    }
    stated |= {
        "sinogram": scan.sinogram,
        "angles_deg": np.rad2deg(g.angles_rad),
        "image_size": g.image_shape,
        "reference": scan.reference,
    }
    np.savez(path, **{key: value for key, value in (stated | arrays).items() if value is not None})
    return path


def differences(image, whole):
    """Relative, in all and in the worst slice of any frame that holds matter."""
    squares, sizes = ((image - whole) ** 2).sum((2, 3)), (whole**2).sum((2, 3))
    return np.sqrt(squares.sum() / sizes.sum()), np.sqrt(
        (squares / sizes.clip(min=1e-20))[sizes > 0.1 * sizes.max()].max()
    )
