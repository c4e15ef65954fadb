"""Tell whether a reconstruction fits in memory and on the disk, and what would."""

import math
import os
import shutil
from bisect import bisect_right
from collections.abc import Callable
from pathlib import Path

import torch

from mrlr_torch.errors import InputError, TooLarge
from mrlr_torch.limits import LIMITS
from mrlr_torch.memory import allowance, available_memory, format_bytes
from mrlr_torch.methods import Method
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.preflight import DATA_COPIES, data_values, peak_copies, sample_terms
from mrlr_torch.pipeline.devices import SHARERS
from mrlr_torch.priors import NuclearNorm
from mrlr_torch.priors.named import SPAN
from mrlr_torch.priors.spectrum import workspace
from mrlr_torch.scan.base import ScanInfo

HEADROOM = 0.9
"""A suggestion takes no more of the free memory than this, so that it still fits a moment later."""


def free_bytes(device: torch.device) -> float:
    """Return what a run may take there. The driver counts torch's idle cache as taken, but it is ours."""
    if device.type != "cuda":
        return available_memory()
    free, total = torch.cuda.mem_get_info(device)
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return min(free + idle, total / int(os.environ.get(SHARERS, 1)), allowance())


def memory_needed(scan: ScanInfo, method: Method, device: torch.device, shape: tuple[int, ...]) -> int:
    """Return about the most that a run holds at once, if it solves for a sequence of this shape whole."""
    method = with_defaults(method, scan)
    values = peak_copies(method, shape, device) * math.prod(shape)
    if scan.modality == "X-ray":
        views, *rows, bins = scan.data_shape[1:]
        values += data_values(method, shape[0] * views, math.prod(rows), bins, max(shape[-2:]))
    else:
        values += DATA_COPIES * shape[0] * math.prod(scan.data_shape[1:])
    return round(values * scan.dtype.itemsize) + thresholding_bytes(scan, method, device, shape)


def require_room(
    scan: ScanInfo, method: Method, device: torch.device, free: float, growth: float = 1
) -> None:
    """Refuse a run that does not fit whole in `free` bytes. Its margin makes it `growth` times as large."""
    *others, width = scan.sequence_shape
    if (needed := memory_needed(scan, method, device, (*others, round(growth * width)))) > free:
        name = with_defaults(method, scan).name
        pixels = " × ".join(map(str, scan.sequence_shape))
        mend = what_would_fit(scan, method, device, free / growth)
        raise TooLarge(
            f"{name} on {pixels} pixels takes about {format_bytes(needed)} of memory, "
            f"but {format_bytes(free)} is free on {device}; {mend}"
        )


def what_would_fit(scan: ScanInfo, method: Method, device: torch.device, free: float) -> str:
    """Return the advice for a scan that is too large."""
    frames, *space = scan.sequence_shape
    mends = []

    def most(limit: int, shape: Callable[[int], tuple[int, ...]]) -> int:
        return bisect_right(
            range(1, limit), HEADROOM * free, key=lambda n: memory_needed(scan, method, device, shape(n))
        )

    def shrunk(side: int) -> tuple[int, ...]:
        return (frames, *(max(1, n * side // max(space)) for n in space))

    if scan.resizable and (side := most(min(max(space), LIMITS["pixels along a side"]), shrunk)):
        size = ",".join(map(str, shrunk(side)[1:]))
        pixel = scan.pixel_size * max(space) / side
        mends.append(f"--size {size} (with --pixel-size {pixel:.4g} for the same field of view)")
    if fewer := most(frames, lambda n: (n, *space)):
        mends.append(f"{fewer} of the {frames} frames")
    return f"{' or '.join(mends)} would fit" if mends else "read less of the scan, with --binning or --rows"


def thresholding_bytes(scan: ScanInfo, method: Method, device: torch.device, shape: tuple[int, ...]) -> int:
    """Return the largest workspace of thresholding. The CPU needs one only for very long patches."""
    if device.type == "cpu" and min(shape[0], method.span or SPAN) <= SPAN:
        return 0
    pixel = torch.zeros((1,) * len(shape))
    most = 0
    shape = (shape[0], *(min(n, LIMITS["pixels along a side"]) for n in shape[1:]))  # a larger one is refused
    for norm, operator, weight, _ in sample_terms(with_defaults(method, scan), len(shape) - 1):
        if isinstance(norm, NuclearNorm):
            copies = operator(pixel).numel()
            for patches, _ in norm.tilings(shape, weight):
                columns, rows = sorted([patches.size[0], math.prod(patches.size[1:])])
                most = max(most, workspace(copies * patches.count, rows, columns, scan.dtype))
    return most


def require_disk(output: Path, needed: float) -> None:
    """Refuse a result that would not fit where it goes."""
    if needed > (free := shutil.disk_usage(output.resolve().parent).free):
        raise InputError(
            f"{output}: the result takes {format_bytes(needed)}, but its disk has {format_bytes(free)} free"
        )
