"""What a solve along the fitted motion needs."""

from dataclasses import replace
from functools import cache, partial

from torch import Tensor
from torch.nn.functional import pad

from mrlr_torch.errors import InputError
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.motion.fit import estimate_motion
from mrlr_torch.operators import Warp
from mrlr_torch.scan import Scan


def require_movable(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a sequence whose motion the method `name` cannot fit."""
    if len(shape) == 4:
        raise InputError(f"the method {name} is for 2D scans; choose one row, or the method mrlr-tv")
    if shape[0] == 1:
        raise InputError(f"the method {name} needs several frames, and the scan is one; cut it into windows")


def compensate(scan: Scan, journal: Journal, progress: bool) -> tuple[Scan, Warp, Tensor]:
    """The scan with each frame's views at one instant, the operator that aligns frames, and the motion."""
    motion = cache(partial(estimate_motion, scan, progress, journal.pause))
    displacement = journal.once("displacement", lambda: motion().displacement).to(scan.sinogram)
    drift = journal.once("drift", lambda: motion().drift).to(scan.sinogram)
    align = Warp(displacement, scan.geometry.image_shape, balanced=True)
    margin = (displacement.shape[-1] - scan.geometry.image_shape[-1]) // 2
    return replace(scan, sinogram=scan.sinogram - drift), align, pad(displacement, [-margin] * 4)
