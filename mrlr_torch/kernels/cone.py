"""Cone-beam projection with separable footprints.

A voxel's weight is its exact fan-beam weight in the source's plane, times the overlap of its shadow
with a detector row. Volumes and detectors are stored with z last, so a column of voxels is resampled
once and then added to a few whole columns of the detector.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.rays import Rays
from mrlr_torch.kernels.runtime import inline, kernel, shares, spread
from mrlr_torch.kernels.simd import LANES, WINDOW, floor, load, lookup, maximum, minimum, ramp, splat, store
from mrlr_torch.kernels.strip import locate, row_gain, share_beyond


class Axial(NamedTuple):
    """At magnification m, height z of the volume falls on row `plane_row + m * pitch * (z - plane_slice)`."""

    slices: int
    rows: int
    plane_slice: float
    plane_row: float
    pitch: float


MARGIN = WINDOW + LANES
"""Zeros that each column of the input has before and after it, at the least."""


def margin(axial: Axial, least: float, most: float) -> int:
    """The zeros needed around a column, for this range of magnifications."""
    return MARGIN + math.ceil(max(most * axial.pitch, 1 / (least * axial.pitch)))


def project(volume: NDArray, detector: NDArray, frame: int, rays: tuple[Rays, Rays], axial: Axial) -> None:
    """Add to `detector` `(views, bins, rows + LANES)` from `volume` `(H, W, slices + 2 margins)`."""
    for transposed in (False, True):
        low, high = rays[transposed].frame_starts[frame : frame + 2]
        height = volume.shape[transposed]
        tasks = [(b, b + 1, 0, height) for b in range(low, high)]
        spread(_sweep, tasks, True, volume, transposed, detector, *axial, *rays[transposed])


def backproject(
    detector: NDArray, volume: NDArray, frame: int, rays: tuple[Rays, Rays], axial: Axial
) -> None:
    """Add to `volume` `(H, W, slices + LANES)` from `detector` `(views, bins, rows + 2 margins)`."""
    for transposed in (False, True):
        low, high = map(int, rays[transposed].frame_starts[frame : frame + 2])
        tasks = [(low, high, *share) for share in shares(volume.shape[transposed], 16)]
        spread(_sweep, tasks, False, volume, transposed, detector, *axial, *rays[transposed])


@inline
def _overlaps(source: NDArray, at: int, size: int, pad: int, start: Any, width: float) -> Any:
    """The integral of `source[at : at + size]`, a step function, from `start` to `start + width`."""
    taps = int(width) + 2
    near = width * LANES + taps <= WINDOW
    cell = floor(start)
    base, index = locate(cell, -pad, size, near)
    total, begin = splat(0, source), start - cell
    end = begin + width
    for tap in range(taps):
        overlap = maximum(minimum(end, tap + 1) - maximum(begin, tap), 0)
        total += overlap * lookup(source, at + base, index + tap, near)
    return total


@kernel
def _sweep(
    first_bundle: int,
    last_bundle: int,
    top: int,
    bottom: int,
    forwards: bool,
    volume: NDArray,
    transposed: bool,
    detector: NDArray,
    slices: int,
    rows: int,
    plane_slice: float,
    plane_row: float,
    pitch: float,
    bundles: NDArray,
    frame_starts: NDArray,
    offsets: NDArray,
    slopes: NDArray,
    bends: NDArray,
    gains: NDArray,
    pad: int,
    diverging: bool,
) -> None:
    height, width = (volume.shape[1], volume.shape[0]) if transposed else volume.shape[:2]
    zeros = (volume.shape[2] - slices if forwards else detector.shape[2] - rows) // 2
    weights, shadow = np.empty((pad, LANES), volume.dtype), np.zeros(rows + 2 * zeros + LANES, volume.dtype)
    numbers = np.empty(LANES, volume.dtype)
    for bundle in bundles[first_bundle:last_bundle]:
        step = bundle.bin_step * detector.shape[2]
        for i in range(top, bottom):
            r = i + 0.5 - height / 2
            scale = row_gain(bundle, r)
            for left in range(0, width if scale else 0, LANES):
                # The in-plane weights of a vector of columns.
                x, near = ramp(volume) + (left + 0.5), bundle.narrow_pixels
                depth = bundle.depth[1] * x + (bundle.depth[0] + bundle.depth[2] * r)
                number = floor(
                    (bundle.edge[1] * x + (bundle.edge[0] + bundle.edge[2] * r)) / depth - bundle.reach
                )
                store(numbers, 0, number)
                base, index = locate(number, -pad, bundle.bins, near)
                base += bundle.start
                beyond = splat(1, volume)
                for tap in range(bundle.taps + 1):
                    further = splat(0, volume)
                    if tap < bundle.taps:
                        slope = lookup(slopes, base, index + (tap + 1), near)
                        distance = x - (lookup(offsets, base, index + (tap + 1), near) + slope * r)
                        further = share_beyond(distance, slope, lookup(bends, base, index + (tap + 1), near))
                    store(
                        weights,
                        tap * LANES,
                        (beyond - further) * lookup(gains, base, index + tap, near) * scale,
                    )
                    beyond = further

                for j in range(left, min(left + LANES, width)):
                    k = int(numbers[j - left])
                    taps = range(max(0, -k), min(bundle.taps + 1, bundle.bins - k))
                    if len(taps) == 0:
                        continue
                    zoom = pitch / (bundle.depth[0] + bundle.depth[1] * (j + 0.5) + bundle.depth[2] * r)
                    ground = plane_row - zoom * plane_slice
                    low, high = max(0, int(ground)), min(rows, int(ground + zoom * slices) + 1)
                    column = (j * height + i if transposed else i * width + j) * volume.shape[2]
                    line = (bundle.angle * detector.shape[1] + bundle.first_bin) * detector.shape[
                        2
                    ] + k * step
                    if forwards:
                        for row in range(low - low % LANES, high, LANES):
                            start = (ramp(volume) + (row - ground)) * (1 / zoom)
                            cast = _overlaps(volume, column + zeros, slices, zeros, start, 1 / zoom) * zoom
                            for tap in taps:
                                at = line + tap * step + row
                                store(detector, at, load(detector, at) + cast * weights[tap, j - left])
                    else:
                        for row in range(low - low % LANES, high, LANES):
                            seen = splat(0, volume)
                            for tap in taps:
                                seen += (
                                    load(detector, line + tap * step + zeros + row) * weights[tap, j - left]
                                )
                            store(shadow, zeros + row, seen)
                        for z in range(0, slices, LANES):
                            start = (ramp(volume) + z) * zoom + ground
                            seen = _overlaps(shadow, zeros, rows, zeros, start, zoom)
                            store(volume, column + z, load(volume, column + z) + seen)
