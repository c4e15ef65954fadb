"""Scans of random phantoms with white noise, made as in the MRLR paper."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import Dataset

from mrlr_torch.errors import InputError, require_choice, require_count, require_number
from mrlr_torch.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from mrlr_torch.operators import Projector
from mrlr_torch.phantom.bodies import Phantom
from mrlr_torch.scan import Scan

SWEEP_DEG = (120, 330)
"""The least and the most that a random scan turns within a frame.

The range gives frames with gaps, with even angles, and with views that nearly repeat.
"""


DETECTOR_HALF_WIDTH = 0.546
"""Half the detector's bins, as a share of the image's side. It is about 9% wider, as in the paper."""


def simulate(
    phantom: Phantom | None = None,
    *,
    size: int = 256,
    beam: str = "parallel",
    views: int = 360,
    step_deg: float = 1.0,
    views_a_state: int = 2,
    window: int = 19,
    stride: int | None = None,
    noise: float = 0.03,
) -> Scan:
    """Scan a phantom while it moves, and cut the scan into frames, as the MRLR paper does.

    The object is drawn and projected at twice the resolution, so no reconstruction shares its model.

    Args:
        phantom: The moving object, by default `Phantom()`. Its seed also chooses the noise.
        size: The pixels along each side of the image.
        beam: "parallel", "fan", or "cone" for a volume.
        views: The number of views in the whole scan.
        step_deg: The angle from one view to the next, in degrees.
        views_a_state: The number of consecutive views during which the object does not move.
        window: The number of views in a frame. The paper has 19.
        stride: The views from one frame to the next, by default `window`. The paper has 11.
        noise: The standard deviation of white noise, as a share of the largest line integral.

    Returns:
        A scan with lengths in pixels. Its `reference` is the object in the middle of each window.
    """
    phantom = phantom or Phantom()
    size = require_count("size", size)
    views = require_count("views", views)
    ndim = 3 if require_choice("beam", beam, ("parallel", "fan", "cone")) == "cone" else 2
    geometry = usual_geometry(beam == "parallel", (size,) * ndim, step_deg * np.arange(views))
    fine = replace(geometry, image_shape=(2 * size,) * ndim, pixel_size=0.5)
    parts = []
    for state in torch.arange(views).split(require_count("views_a_state", views_a_state)):
        projector = Projector(fine.take(state.numpy()))
        time = (state.double().mean().item() + 0.5) / views
        parts.append(projector(phantom.frames(time, 2 * size, ndim)))
    clean = torch.cat(parts, 1)
    draw = torch.randn(clean.shape, generator=torch.Generator().manual_seed(phantom.seed))
    noisy = clean + require_number("noise", noise, least=0) * clean.max() * draw
    scan = Scan(noisy, geometry).windows(window, stride)
    pool = torch.nn.functional.avg_pool2d if ndim == 2 else torch.nn.functional.avg_pool3d
    times = (scan.acquisition_order().double().mean(1) + 0.5) / views
    reference = torch.cat([pool(phantom.frames(time, 2 * size, ndim), 2) for time in times.tolist()])
    return replace(scan, reference=reference)


@dataclass(frozen=True)
class PhantomDataset(Dataset):
    """Scans of `count` random phantoms for a `DataLoader`. Each is simulated anew when it is asked for.

    Scan n depends only on n and the `seed`. It has its own phantom, motion and angles, and one of the
    values listed for each of the other fields.

    Attributes:
        count: The number of scans.
        sizes: The choices of the pixels along each side of the image.
        frames: The choices of the number of frames.
        views: The choices of the number of views in a frame.
        beams: The choices among "parallel", "fan" and "cone".
        noise: The choices of the noise's standard deviation, as a share of the largest line integral.
        seed: The seed of the whole set.

    >>> scans = PhantomDataset(100, sizes=[16], frames=[2, 3], views=[5])
    >>> scans[7].reference.shape[1:]
    torch.Size([16, 16])
    """

    count: int
    _: KW_ONLY
    sizes: Sequence[int] = (32, 48)
    frames: Sequence[int] = (4, 6, 8)
    views: Sequence[int] = (4, 6, 8, 12)
    beams: Sequence[str] = ("parallel", "fan")
    noise: Sequence[float] = (0.01, 0.02, 0.04)
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("the number of scans", self.count)
        require_count("the seed", self.seed, least=0)
        for name in "sizes", "frames", "views", "beams", "noise":
            if np.ndim(values := getattr(self, name)) != 1 or not len(values):
                raise InputError(f"{name} must be a list of values to choose from, not {values!r}")

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, number: int) -> Scan:
        rng = np.random.default_rng([self.seed, range(self.count)[number]])
        choices = self.sizes, self.frames, self.views, self.beams, self.noise
        size, frames, window, beam, noise = (rng.choice(np.array(values)).item() for values in choices)
        kinds = "translation", "deformation", "rotation", "contrast"
        changes = dict(zip(kinds, rng.random(len(kinds)), strict=True))
        return simulate(
            Phantom(seed=int(rng.integers(1 << 31)), **changes),
            size=size,
            beam=beam,
            views=frames * window,
            step_deg=rng.uniform(*SWEEP_DEG) / window,
            window=window,
            noise=noise,
        )


def usual_geometry(parallel: bool, shape: tuple[int, ...], degrees: NDArray) -> Geometry:
    """Return a circular scan of a square or a cube, with lengths in pixels.

    The detector is about 9% wider than the image, as in the paper. A fan or a cone magnifies by 2.
    """
    size = shape[-1]
    scan: dict[str, Any] = {
        "angles_rad": np.deg2rad(degrees),
        "bins": 2 * math.ceil(DETECTOR_HALF_WIDTH * size),
        "rows": size if len(shape) == 3 else None,
        "image_shape": shape,
    }
    if parallel:
        return ParallelBeam(**scan)
    scan |= {"source_origin": 3.0 * size, "origin_detector": 3.0 * size, "detector_pixel": 2.0}
    return ConeBeam(**scan) if len(shape) == 3 else FanBeam(**scan)
