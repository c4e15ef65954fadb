"""Cone-beam projection with separable footprints.

A voxel's weight is its exact fan-beam weight in the source's plane, times the overlap of its shadow
with a detector row. A tile of the volume and a group of views are copied with z last, and what is read as
its running sum. A column of voxels is then resampled once, and added to three columns of the detector.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.blocks import (
    TALL,
    WIDE,
    edge_cut,
    far_index,
    least_edge,
    linear,
    oriented,
    pixels,
    row_gain,
)
from mrlr_torch.kernels.cpu.rays import ROUNDING, Rays
from mrlr_torch.kernels.cpu.runtime import inline, kernel, scratch, spread
from mrlr_torch.kernels.cpu.simd import (
    LANES,
    clamp,
    first,
    floor,
    item,
    lagged,
    load,
    lookup,
    ramp,
    splat,
    store,
    to_index,
    where,
)

TILE = 16
"""Columns along each side of a tile: a cache line of float32."""

GROUP = 32
"""Views that pass over a tile while it is in the cache."""

TAPS = 3
"""Bins that are served at once. A pixel that is no wider than a bin meets no more."""

ORIGIN, STEP, WEIGHTS = range(3)
BIN, LOW, HIGH, BOTTOM, TOP, REACH = range(6)
"""The rows of the two tables, of numbers and of indices, that describe a block's columns."""


class Axial(NamedTuple):
    """The sizes along the axis, and a view's line of `axial_maps`."""

    slices: int
    rows: int
    plane_slice: float
    plane_row: float
    pitch: float


def sweep(
    forwards: bool, volumes: NDArray, sinograms: NDArray, secants: NDArray, rays: Rays, maps: NDArray
) -> None:
    """Fill `sinograms` `(N, views, rows, bins)` from `volumes` `(N, D, H, W)`, or else the other way."""
    (count, slices, height, _), (_, views, rows, bins) = volumes.shape, sinograms.shape
    pieces = min(-(-2 * torch.get_num_threads() // max(1, count)), torch.get_num_threads())
    parts, side = views if forwards else -(-height // TILE), 2 * int(rays.bundles["cuts"].max()) + TAPS

    def work(n: int, begin: int, end: int) -> None:
        tile = scratch((TILE, TILE, _padded(slices)), volumes.dtype)
        detector = scratch((min(views, GROUP), bins + 2 * side, _padded(rows)), volumes.dtype)
        table, shadows = (
            scratch((WEIGHTS + side, LANES), volumes.dtype),
            scratch((LANES, _padded(rows)), volumes.dtype),
        )
        indices, frame = scratch((REACH + 1, LANES), np.int32), n % (len(rays.frame_starts) - 1)
        own = rays.bundles[rays.frame_starts[frame] : rays.frame_starts[frame + 1]]
        tops = (0, height) if forwards else (begin * TILE, min(end * TILE, height))
        for low in range(begin, end, GROUP) if forwards else range(0, views, GROUP):
            high = min(low + GROUP, end if forwards else views)
            group, columns = sinograms[n, low:high], detector[: high - low, side:-side]
            theirs = slice(frame * views + low, frame * views + high)
            lengths = secants if len(secants) == 1 else secants[theirs]
            if not forwards:
                _sum_rows(group, lengths, detector, side)
            bundles = own[slice(*np.searchsorted(own["angle"], [low, high]))]
            _sweep(
                forwards,
                volumes[n],
                *tops,
                bundles,
                rays.edges,
                maps[theirs],
                rows,
                detector,
                low,
                side,
                tile,
                table,
                indices,
                shadows,
            )
            if forwards:
                np.multiply(columns[..., :rows].swapaxes(1, 2), lengths, out=group)
                detector.fill(0)

    cuts = [parts * piece // pieces for piece in range(pieces + 1)]
    spread(work, [(n, cuts[piece], cuts[piece + 1]) for n in range(count) for piece in range(pieces)])


def _padded(length: int) -> int:
    """Room for a running sum, and for lookups at its end. An odd number of vectors spreads over the cache."""
    return (length // LANES + 3 | 1) * LANES


@kernel
def _sum_rows(views: NDArray, secants: NDArray, detector: NDArray, side: int) -> None:
    for view in range(len(views)):
        own = np.uintp(view % len(secants))
        for left in range(0, views.shape[2], TILE):
            for row in range(views.shape[1]):
                for column in range(left, min(left + TILE, views.shape[2])):
                    j, at = np.uintp(column), np.uintp(side + column)
                    detector[view, at, row + 1] = (
                        detector[view, at, row] + views[view, row, j] * secants[own, row, j]
                    )


@inline
def _exchange(forwards: bool, fresh: bool, volume: NDArray, top: int, left: int, tile: NDArray) -> None:
    """Fill the tile with running sums from the volume, or else add it to the volume and leave zeros."""
    slices, height, width = volume.shape
    for z in range(slices):
        for row in range(min(TILE, height - top)):
            i, count = np.uintp(top + row), min(TILE, width - left)
            if forwards:
                for j in range(count):
                    tile[row, j, z + 1] = tile[row, j, z] + volume[z, i, np.uintp(left + j)]
            else:
                for j in range(count):
                    k = np.uintp(left + j)
                    volume[z, i, k] = tile[row, j, z] if fresh else tile[row, j, z] + volume[z, i, k]
    for at in range(0, 0 if forwards else tile.size, LANES):
        store(tile, at, 0)


@inline
def _describe(
    bundle: Any,
    edges: NDArray,
    top: int,
    left: int,
    height: int,
    width: int,
    axial: Axial,
    forwards: bool,
    table: NDArray,
    indices: NDArray,
) -> None:
    """Fill the tables for a block.

    The shadow of a column's slices from `BOTTOM` to `TOP` covers the rows from `LOW` to `HIGH`, and the bins
    from `BIN` on with `WEIGHTS`. Border k of what is written lies at `ORIGIN + k · STEP` in what is read.
    """
    (down, across), cuts, reach, size = pixels(table), bundle.cuts, bundle.reach, edges.shape[1]
    slices, rows, plane_slice, plane_row, pitch = axial
    x, r = oriented(bundle, down + top, across + left, height, width)
    depth = linear(bundle.depth, x, r)
    under, zoom = floor(linear(bundle.edge, x, r) / depth), pitch / depth
    ground, step = plane_row - zoom * plane_slice, depth * (1 / pitch) if forwards else zoom
    store(table, ORIGIN * LANES, plane_slice - plane_row * step if forwards else ground)
    store(table, STEP * LANES, step)
    store(indices, BIN * LANES, to_index(under - cuts))
    store(indices, LOW * LANES, to_index(floor(clamp(ground - ROUNDING, 0, rows) * (1 / LANES)) * LANES))
    store(indices, HIGH * LANES, to_index(clamp(ground + zoom * slices + 1, 0, rows)))
    if not forwards:
        bottom, span = plane_slice - plane_row * (1 / pitch) * depth, rows * (1 / pitch) * depth
        store(
            indices,
            BOTTOM * LANES,
            to_index(floor(clamp(bottom - ROUNDING, 0, slices) * (1 / LANES)) * LANES),
        )
        store(indices, TOP * LANES, to_index(clamp(bottom + span + 1, 0, slices)))
    store(
        indices,
        REACH * LANES,
        to_index(where(step < 1 - ROUNDING, splat(1, x), where(step < 2, splat(2, x), 0))),
    )

    base = int(first(least_edge(bundle, top, splat(left, x), height, width))) if reach else 0
    index, beyond = to_index(under) - base if reach else far_index(bundle, under), splat(1, x)
    scale, inside = (
        row_gain(bundle, r) * (zoom if forwards else beyond),
        (down < height - top) & (across < width - left),
    )
    for tap in range(2 * cuts + TAPS):
        at, further = bundle.start + base + min(tap, 2 * cuts) - cuts, splat(0, x)
        if tap < 2 * cuts:
            cut = edge_cut(edges, at + 1, index, x + (-0.5 if tap < cuts else 0.5), r, tap < cuts, reach)
            further = cut * lookup(edges, at + 1 + 3 * size, index, reach)
            further = 1 - further if tap < cuts else further
        weight = (beyond - further) * lookup(edges, at + 4 * size, index, reach) * scale
        store(table, (WEIGHTS + tap) * LANES, where(inside, weight, 0))
        beyond = further


@inline
def _sum_at(sums: NDArray, at: int, size: Any, places: Any, reach: int) -> Any:
    """Interpolate the running sum that begins at `at`, which stays level beyond its ends."""
    places = clamp(places, 0, size)
    cell = to_index(places)
    base = first(cell) if reach else 0
    low = lookup(sums, at + base, cell - base, reach)
    return low + (places - floor(places)) * (lookup(sums, at + base + 1, cell - base, reach) - low)


@inline
def _resample(
    forwards: bool,
    source: NDArray,
    at: int,
    size: int,
    origin: Any,
    step: Any,
    low: int,
    high: int,
    target: NDArray,
    to: int,
    stride: int,
    a: Any,
    b: Any,
    c: Any,
    reach: int,
) -> None:
    """Add the integrals between the places `origin + k · step`, for k from `low` to `high`, to the target.

    Forwards they go to three columns, with the weights `a`, `b` and `c`.
    """
    number, end = ramp(source) + (low + 1), splat(size, source)
    before = splat(0, source) if low else _sum_at(source, at, end, splat(origin, source), 1)
    for k in range(to + low, to + high, LANES):
        upto = _sum_at(source, at, end, number * step + origin, reach)
        part, before, number = upto - lagged(before, upto), upto, number + LANES
        if forwards:
            store(target, k, load(target, k) + part * a)
            store(target, k + stride, load(target, k + stride) + part * b)
            store(target, k + 2 * stride, load(target, k + 2 * stride) + part * c)
        else:
            store(target, k, load(target, k) + part)


@inline
def _serve(
    forwards: bool,
    tile: NDArray,
    corner: int,
    detector: NDArray,
    origin: int,
    stride: int,
    shadows: NDArray,
    axial: Axial,
    table: NDArray,
    indices: NDArray,
    tap: int,
) -> None:
    """The columns of a block, and three bins of each. Backwards, all their shadows are gathered first."""
    for gathering in range(0 if forwards else 1, -1, -1):
        for lane in range(LANES):
            at = (WEIGHTS + tap) * LANES + lane
            a, b, c = item(table, at), item(table, at + LANES), item(table, at + 2 * LANES)
            if a + b + c == 0:
                continue
            line, shadow = origin + (indices[BIN, lane] + tap) * stride, lane * shadows.shape[1]
            column = corner + (lane // WIDE * TILE + lane % WIDE) * tile.shape[2]
            low, high, reach = indices[LOW, lane], indices[HIGH, lane], indices[REACH, lane]
            start, step = table[ORIGIN, lane], table[STEP, lane]
            if forwards:
                _resample(
                    True,
                    tile,
                    column,
                    axial.slices,
                    start,
                    step,
                    low,
                    high,
                    detector,
                    line,
                    stride,
                    a,
                    b,
                    c,
                    reach,
                )
            elif gathering:
                for row in range(low, high + 2, LANES):
                    seen = load(detector, line + row) * a + load(detector, line + row + stride) * b
                    store(shadows, shadow + row, seen + load(detector, line + row + 2 * stride) * c)
            else:
                _resample(
                    False,
                    shadows,
                    shadow,
                    axial.rows,
                    start,
                    step,
                    indices[BOTTOM, lane],
                    indices[TOP, lane],
                    tile,
                    column,
                    0,
                    a,
                    b,
                    c,
                    reach,
                )


@kernel
def _sweep(
    forwards: bool,
    volume: NDArray,
    begin: int,
    end: int,
    bundles: NDArray,
    edges: NDArray,
    maps: NDArray,
    rows: int,
    detector: NDArray,
    first_view: int,
    side: int,
    tile: NDArray,
    table: NDArray,
    indices: NDArray,
    shadows: NDArray,
) -> None:
    slices, height, width = volume.shape
    for top in range(begin, end, TILE):
        for left in range(0, width, TILE):
            if forwards:
                _exchange(forwards, first_view == 0, volume, top, left, tile)
            for bundle in bundles:
                view = np.uintp(bundle.angle - first_view)
                axial = Axial(slices, rows, maps[view, 0], maps[view, 1], maps[view, 2])
                stride = bundle.bin_step * detector.shape[2]
                origin = (
                    (bundle.angle - first_view) * detector.shape[1] + side + bundle.first_bin
                ) * detector.shape[2]
                for i in range(0, min(TILE, height - top), TALL):
                    for j in range(0, min(TILE, width - left), WIDE):
                        _describe(
                            bundle, edges, top + i, left + j, height, width, axial, forwards, table, indices
                        )
                        corner = (i * TILE + j) * tile.shape[2]
                        for tap in range(0, 2 * bundle.cuts + 1, TAPS):
                            _serve(
                                forwards,
                                tile,
                                corner,
                                detector,
                                origin,
                                stride,
                                shadows,
                                axial,
                                table,
                                indices,
                                tap,
                            )
            if not forwards:
                _exchange(forwards, first_view == 0, volume, top, left, tile)
