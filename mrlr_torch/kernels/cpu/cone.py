"""Cone-beam projection with separable footprints.

A voxel's weight is its exact fan-beam weight in the source's plane, times the overlap of its shadow
with a detector row. Volumes and detectors are stored with z last, so a column of voxels is resampled
once and then added to a few whole columns of the detector.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.beams import Axial
from mrlr_torch.kernels.cpu.rays import Rays
from mrlr_torch.kernels.cpu.runtime import inline, kernel, shares, spread
from mrlr_torch.kernels.cpu.simd import (
    LANES,
    WINDOW,
    clamp,
    first,
    floor,
    load,
    lookup,
    maximum,
    minimum,
    ramp,
    splat,
    store,
    to_index,
)
from mrlr_torch.kernels.cpu.strip import edge_cut, edge_number, row_gain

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
        spread(_sweep, tasks, True, volume, transposed, detector, axial, rays[transposed])


def backproject(
    detector: NDArray, volume: NDArray, frame: int, rays: tuple[Rays, Rays], axial: Axial
) -> None:
    """Add to `volume` `(H, W, slices + LANES)` from `detector` `(views, bins, rows + 2 margins)`."""
    for transposed in (False, True):
        low, high = map(int, rays[transposed].frame_starts[frame : frame + 2])
        tasks = [(low, high, *share) for share in shares(volume.shape[transposed])]
        spread(_sweep, tasks, False, volume, transposed, detector, axial, rays[transposed])


@inline
def _footprints(bundle: Any, edges: NDArray, x: Any, r: Any, weights: NDArray) -> Any:
    """Write the in-plane weights of a vector of columns, a row for each bin. Return the first bin."""
    cuts, start, scale = bundle.cuts, bundle.start, row_gain(bundle, r)
    under = clamp(floor(edge_number(bundle, x, r, True)), -cuts - 1, bundle.bins + cuts)
    index, beyond = to_index(under) - cuts, splat(1, x)
    for tap in range(2 * cuts + 1):
        if tap < cuts:
            further = 1 - edge_cut(edges, start, index + (tap + 1), x, r, -1, False)
        else:
            further = edge_cut(edges, start, index + (tap + 1), x, r, 1, False) * (tap < 2 * cuts)
        gain = lookup(edges, start + 4 * edges.shape[1], index + tap, False)
        store(weights, tap * LANES, (beyond - further) * gain * scale)
        beyond = further
    return under - cuts


@inline
def _overlaps(source: NDArray, at: int, size: int, pad: int, start: Any, width: float) -> Any:
    """The integral of `source[at : at + size]`, a step function, from `start` to `start + width`."""
    taps = int(width) + 2
    near = width * LANES + taps <= WINDOW
    cell = floor(start)
    base = min(max(int(first(cell)), -pad), size) if near else 0
    index = to_index(cell) - base if near else to_index(clamp(cell, -pad, size))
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
    axial: Axial,
    rays: Rays,
) -> None:
    slices, rows, plane_slice, plane_row, pitch = axial
    bundles, edges, pad = rays.bundles, rays.edges, rays.pad
    height, width = (volume.shape[1], volume.shape[0]) if transposed else volume.shape[:2]
    zeros = (volume.shape[2] - slices if forwards else detector.shape[2] - rows) // 2
    weights, shadow = np.empty((pad, LANES), volume.dtype), np.zeros(rows + 2 * zeros + LANES, volume.dtype)
    numbers = np.empty(LANES, volume.dtype)
    for bundle in bundles[first_bundle:last_bundle]:
        step = bundle.bin_step * detector.shape[2]
        for i in range(top, bottom):
            r = i + 0.5 - height / 2
            for left in range(0, width, LANES):
                store(
                    numbers,
                    0,
                    _footprints(bundle, edges, ramp(volume) + (left + 0.5), splat(r, volume), weights),
                )
                for j in range(left, min(left + LANES, width)):
                    k = int(numbers[j - left])
                    taps = range(max(0, -k), min(2 * bundle.cuts + 1, bundle.bins - k))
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
