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
from mrlr_torch.methods.footprint import DATA_COPIES, data_values
from mrlr_torch.methods.problem_setup import sample_terms
from mrlr_torch.methods.recipe import recipe_of
from mrlr_torch.pipeline.devices import SHARERS_VARIABLE
from mrlr_torch.priors import NuclearNorm
from mrlr_torch.priors.named import SPAN
from mrlr_torch.priors.spectrum import workspace
from mrlr_torch.scan.base import ScanInfo

HEADROOM = 0.9
"""The share of the free memory that a plan or a suggestion may take, so that it still fits a moment later."""


def free_bytes(device: torch.device) -> float:
    """Return the bytes that a run may take on a device.

    A GPU's driver counts torch's idle cache as taken, but the run can use it.
    """
    if device.type != "cuda":
        return available_memory()
    free, total = torch.cuda.mem_get_info(device)
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return min(free + idle, total / int(os.environ.get(SHARERS_VARIABLE, 1)), allowance())


def memory_needed(scan: ScanInfo, method: Method, device: torch.device, shape: tuple[int, ...]) -> int:
    """Return about the peak bytes of a run that solves for a sequence of this `shape` in one piece."""
    method = with_defaults(method, scan)
    recipe = recipe_of(method)
    values = recipe.peak_copies(shape, device) * math.prod(shape)
    if scan.modality == "X-ray":
        views, *rows, bins = scan.data_shape[1:]
        values += data_values(recipe.iterative, shape[0] * views, math.prod(rows), bins, max(shape[-2:]))
    else:
        values += DATA_COPIES * shape[0] * math.prod(scan.data_shape[1:])
    return round(values * scan.dtype.itemsize) + thresholding_bytes(scan, method, device, shape)


def require_room(
    scan: ScanInfo, method: Method, device: torch.device, free: float, growth: float = 1
) -> None:
    """Refuse a run that does not fit in `free` bytes as one piece.

    `growth` is the factor by which the image's margin multiplies its pixels.
    """
    *others, width = scan.sequence_shape
    needed = memory_needed(scan, method, device, (*others, round(growth * width)))
    if needed > free:
        name = with_defaults(method, scan).name
        pixels = " × ".join(map(str, scan.sequence_shape))
        mend = what_would_fit(scan, method, device, free / growth)
        raise TooLarge(
            f"{name} on {pixels} pixels takes about {format_bytes(needed)} of memory, "
            f"but {format_bytes(free)} is free on {device}; {mend}"
        )


def what_would_fit(scan: ScanInfo, method: Method, device: torch.device, free: float) -> str:
    """Return advice for a scan that is too large: the image size or the frames that fit in `free` bytes."""
    frames, *space = scan.sequence_shape
    mends = []

    def largest_fitting(limit: int, shape: Callable[[int], tuple[int, ...]]) -> int:
        return bisect_right(
            range(1, limit), HEADROOM * free, key=lambda n: memory_needed(scan, method, device, shape(n))
        )

    def shrunk(side: int) -> tuple[int, ...]:
        return (frames, *(max(1, n * side // max(space)) for n in space))

    if scan.resizable and (side := largest_fitting(min(max(space), LIMITS["pixels along a side"]), shrunk)):
        size = ",".join(map(str, shrunk(side)[1:]))
        pixel = scan.pixel_size * max(space) / side
        mends.append(f"--size {size} (with --pixel-size {pixel:.4g} for the same field of view)")
    if fewer := largest_fitting(frames, lambda n: (n, *space)):
        mends.append(f"{fewer} of the {frames} frames")
    return f"{' or '.join(mends)} would fit" if mends else "read less of the scan, with --binning or --rows"


def thresholding_bytes(scan: ScanInfo, method: Method, device: torch.device, shape: tuple[int, ...]) -> int:
    """Return the bytes of the largest workspace that the method's singular value thresholding takes.

    The CPU needs a workspace only for patches with very many frames.
    """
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
    """Refuse a result of `needed` bytes if the disk of its `output` has less free."""
    if needed > (free := shutil.disk_usage(output.resolve().parent).free):
        raise InputError(
            f"{output}: the result takes {format_bytes(needed)}, but its disk has {format_bytes(free)} free"
        )
