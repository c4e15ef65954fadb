"""Whether a reconstruction fits in memory and on the disk, and what would."""

import math
import shutil
from bisect import bisect_right
from collections.abc import Callable
from pathlib import Path

import torch

from mrlr_torch.errors import InputError, TooLarge
from mrlr_torch.io.memory import allowance, available_memory, format_bytes
from mrlr_torch.kernels.gpu.strips import FIELDS
from mrlr_torch.methods import Method
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.preflight import footprint, sample_terms
from mrlr_torch.priors import NuclearNorm
from mrlr_torch.priors.spectrum import workspace
from mrlr_torch.scan import BaseScan

HEADROOM = 0.9
"""A suggestion takes no more of the free memory than this, so that it still fits a moment later."""


def free_bytes(device: torch.device) -> float:
    """What a run may take there."""
    return (
        min(torch.cuda.mem_get_info(device)[0], allowance()) if device.type == "cuda" else available_memory()
    )


def require_room(scan: BaseScan, method: Method, device: torch.device) -> None:
    """Refuse, from the shapes alone, a run that cannot fit on the device."""
    free = free_bytes(device)
    held, (frames, *space) = footprint(scan, method, device), scan.sequence_shape

    def bytes_for(shape: tuple[int, ...]) -> int:
        return held(shape) + (gpu_workspace(scan, method, shape) if device.type == "cuda" else 0)

    if (needed := bytes_for(scan.sequence_shape)) <= free:
        return

    def most(limit: int, shape: Callable[[int], tuple[int, ...]]) -> int:
        return bisect_right(range(1, limit), HEADROOM * free, key=lambda n: bytes_for(shape(n)))

    def shrunk(side: int) -> tuple[int, ...]:
        return (frames, *(max(1, n * side // max(space)) for n in space))

    mends = []
    if scan.resizable and (side := most(max(space), shrunk)):
        size, pixel = ",".join(map(str, shrunk(side)[1:])), scan.pixel_size * max(space) / side
        mends.append(f"--size {size} (with --pixel-size {pixel:.4g} for the same field of view)")
    if fewer := most(frames, lambda n: (n, *space)):
        mends.append(f"{fewer} of the {frames} frames")
    name, pixels = with_defaults(method, scan).name, " × ".join(map(str, scan.sequence_shape))
    raise TooLarge(
        f"{name} on {pixels} pixels takes about "
        f"{format_bytes(needed)} of memory, but {format_bytes(free)} is free on {device}; "
        + (f"{' or '.join(mends)} would fit" if mends else "read less of the scan, with --binning or --rows")
    )


def gpu_workspace(scan: BaseScan, method: Method, shape: tuple[int, ...]) -> int:
    """The bytes that only a GPU needs: the projector's table, and the largest workspace of thresholding."""
    pixel, most = torch.zeros((1,) * len(shape)), 0
    for norm, operator, weight, _ in sample_terms(with_defaults(method, scan), len(shape) - 1):
        if isinstance(norm, NuclearNorm):
            copies = operator(pixel).numel()
            for patches, _ in norm.tilings(shape, weight):
                columns, rows = sorted([patches.size[0], math.prod(patches.size[1:])])
                most = max(most, workspace(copies * patches.count, rows, columns, scan.data.dtype))
    rays = shape[0] * scan.data.shape[1] * scan.data.shape[-1] if scan.modality == "X-ray" else 0
    return most + FIELDS * rays * scan.data.element_size()


def require_disk(output: Path, needed: float) -> None:
    """Refuse a result that would not fit where it goes."""
    if needed > (free := shutil.disk_usage(output.resolve().parent).free):
        raise InputError(
            f"{output}: the result takes {format_bytes(needed)}, but its disk has {format_bytes(free)} free"
        )
