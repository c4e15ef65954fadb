"""Whether a reconstruction fits in memory, and what would."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import replace

import torch

from mrlr_torch.errors import InputError
from mrlr_torch.io.memory import available_memory, format_bytes
from mrlr_torch.methods import Method
from mrlr_torch.pipeline import memory_needed
from mrlr_torch.scan import MRIScan, Scan


def require_room(scan: Scan | MRIScan, method: Method, device: torch.device) -> None:
    """Refuse, from the shapes alone, a run that cannot fit on the device."""
    free = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else available_memory()
    if (needed := memory_needed(scan, method)) <= free:
        return

    def most(limit: int, shrink: Callable[[int], Scan | MRIScan]) -> int:
        return bisect_right(range(1, limit), 0.9 * free, key=lambda n: memory_needed(shrink(n), method))

    frames, *space = scan.sequence_shape
    mends = []
    if isinstance(scan, Scan) and (side := most(max(space), lambda n: _smaller(scan, n))):
        size = ",".join(map(str, _smaller(scan, side).geometry.image_shape))
        pixel = scan.geometry.pixel_size * max(space) / side
        mends.append(f"--size {size} (with --pixel-size {pixel:.4g} for the same field of view)")
    if fewer := most(frames, lambda n: _first_frames(scan, n)):
        mends.append(f"{fewer} of the {frames} frames")
    raise InputError(
        f"{method.name} on {' × '.join(map(str, scan.sequence_shape))} pixels takes about "
        f"{format_bytes(needed)} of memory, but {format_bytes(free)} is free on {device}; "
        + (f"{' or '.join(mends)} would fit" if mends else "read less of the scan, with --binning or --rows")
    )


def _smaller(scan: Scan, side: int) -> Scan:
    """The scan with `side` pixels along the longest edge of its image."""
    geometry, longest = scan.geometry, max(scan.geometry.image_shape)
    shape = tuple(max(1, n * side // longest) for n in geometry.image_shape)
    return replace(scan, geometry=replace(geometry, image_shape=shape))


def _first_frames(scan: Scan | MRIScan, count: int) -> Scan | MRIScan:
    if isinstance(scan, MRIScan):
        return replace(scan, kspace=scan.kspace[:count], mask=scan.mask[:count])
    return Scan(scan.sinogram[:count], replace(scan.geometry, angles_rad=scan.geometry.angles_rad[:count]))
