"""Project in a cone beam with separable footprints, after Long, Fessler and Balter (IEEE TMI 29, 2010).

A voxel's weight is its exact fan-beam weight in the source's plane, times the overlap of its footprint
with a detector row. A tile of the volume and a group of views are copied with z last, and whichever of the
two is read becomes its running sum along z. A column of voxels is then resampled once, and added to three
columns of the detector.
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
from mrlr_torch.kernels.cpu.lines import clear, increase
from mrlr_torch.kernels.cpu.rays import ROUNDING, Rays
from mrlr_torch.kernels.cpu.runtime import inline, kernel, per_thread, scratch, spread
from mrlr_torch.kernels.cpu.simd import (
    LANES,
    NEAR,
    any_lane,
    clamp,
    first,
    floor,
    item,
    lagged,
    load,
    load_first,
    lookup,
    minimum,
    onwards,
    ramp,
    splat,
    store,
    store_first,
    to_index,
    transposed,
    where,
)

TILE = 16
"""A tile has this many columns along each side, which is a cache line of float32."""

GROUP = 32
"""This many views pass over a tile while it is in the cache."""

TAPS = 3
"""This many bins are served at once. A pixel that is no wider than a bin meets no more."""

ORIGIN, STEP, WEIGHTS = range(3)
"""The rows of the table of numbers that describes a block's columns of voxels. See `_describe`."""

BIN, FIRST_TAP, END_TAP, LOW, HIGH, BOTTOM, TOP, REACH = range(8)
"""The rows of the table of indices that describes a block's columns of voxels. See `_describe`."""


class Axial(NamedTuple):
    """The sizes along the rotation axis, and a view's line of `axial_maps`."""

    slices: int
    rows: int
    plane_slice: float
    plane_row: float
    pitch: float


class Group(NamedTuple):
    """Some views of a frame, from number `start` on, with their `secants`, axial `maps` and rays."""

    start: int
    views: NDArray
    secants: NDArray
    maps: NDArray
    bundles: NDArray
    edges: NDArray


class Workspace(NamedTuple):
    """One thread's arrays. The detector has `side` columns of zeros on either side of each view."""

    tile: NDArray
    detector: NDArray
    table: NDArray
    indices: NDArray
    footprints: NDArray
    square: NDArray
    side: int


def sweep(
    forwards: bool, volumes: NDArray, sinograms: NDArray, secants: NDArray, rays: Rays, maps: NDArray
) -> None:
    """Fill `sinograms` `(N, views, rows, bins)` from `volumes` `(N, D, H, W)`, or else the other way."""
    count, slices, height, _ = volumes.shape
    _, views, rows, bins = sinograms.shape
    pieces = min(-(-2 * torch.get_num_threads() // max(1, count)), torch.get_num_threads())
    parts = views if forwards else -(-height // TILE)
    side = 2 * int(rays.bundles["cuts"].max()) + TAPS

    @per_thread
    def workspace() -> Workspace:
        shapes = [
            (TILE, TILE, _padded(slices)),
            (min(views, GROUP), bins + 2 * side + LANES, _padded(rows)),
            (WEIGHTS + side, LANES),
            (LANES, _padded(rows)),
            (LANES, LANES),
        ]
        tile, detector, table, *others = (scratch(shape, volumes.dtype) for shape in shapes)
        return Workspace._make([tile, detector, table, scratch((REACH + 1, LANES), np.int32), *others, side])

    def work(n: int, begin: int, end: int) -> None:
        frame = n % (len(rays.frame_starts) - 1)
        own = rays.bundles[rays.frame_starts[frame] : rays.frame_starts[frame + 1]]
        tops = (0, height) if forwards else (begin * TILE, min(end * TILE, height))
        for low in range(begin, end, GROUP) if forwards else range(0, views, GROUP):
            high = min(low + GROUP, end if forwards else views)
            theirs = slice(frame * views + low, frame * views + high)
            lengths = secants if len(secants) == 1 else secants[theirs]
            bundles = own[slice(*np.searchsorted(own["angle"], [low, high]))]
            group = Group(low, sinograms[n, low:high], lengths, maps[theirs], bundles, rays.edges)
            _sweep(forwards, volumes[n], *tops, group, workspace())

    cuts = [parts * piece // pieces for piece in range(pieces + 1)]
    spread(work, [(n, cuts[piece], cuts[piece + 1]) for n in range(count) for piece in range(pieces)])


def _padded(length: int) -> int:
    """Return room for a running sum, and for lookups at its end. An odd count of vectors suits the cache."""
    return (length // LANES + 3 | 1) * LANES


@inline
def _factors(factors: NDArray, at: int, count: int) -> Any:
    return load_first(factors, at, count) if len(factors) else splat(1, factors)


@inline
def _stand_up(
    source: NDArray, start: int, size: tuple, factors: Any, columns: NDArray, to: int, square: NDArray
) -> None:
    """Write the running sums down some columns of `source` to lines of `columns`, from line `to` on.

    `size` has the rows, their stride and the columns. Any `factors` are laid out as the source is.
    """
    length, stride, count = size
    total = splat(0, source)
    for top in range(0, length + 1, LANES):
        for k in range(LANES):
            store(square, k * LANES, total)
            if top + k < length:
                at = start + (top + k) * stride
                total += load_first(source, at, count) * _factors(factors, at, count)
        for k, line in enumerate(transposed(square, 0, LANES)):
            if k < count:
                store(columns, (to + k) * columns.shape[2] + top, line)


@inline
def _lay_down(
    target: NDArray, start: int, size: tuple, factors: Any, columns: NDArray, line: int, adding: bool
) -> None:
    """Write or add lines of `columns` to columns of `target`. The arguments are those of `_stand_up`."""
    length, stride, count = size
    for top in range(0, length, LANES):
        for k, values in enumerate(transposed(columns, line * columns.shape[2] + top, columns.shape[2])):
            if top + k < length:
                at = start + (top + k) * stride
                before = load_first(target, at, count) if adding else splat(0, target)
                store_first(target, at, count, before + values * _factors(factors, at, count))


@inline
def _exchange_tile(
    forwards: bool, adding: bool, volume: NDArray, top: int, left: int, room: Workspace
) -> None:
    """Fill the tile with running sums from the volume, or else put it into the volume and leave zeros."""
    slices, height, width = volume.shape
    for row in range(min(TILE, height - top)):
        for j in range(0, min(TILE, width - left), LANES):
            start = (top + row) * width + left + j
            size = (slices, height * width, width - left - j)
            if forwards:
                _stand_up(volume, start, size, volume[:0], room.tile, row * TILE + j, room.square)
            else:
                _lay_down(volume, start, size, volume[:0], room.tile, row * TILE + j, adding)
    if not forwards:
        clear(room.tile)


@inline
def _exchange_views(forwards: bool, group: Group, room: Workspace) -> None:
    """Put the detector into the views and leave zeros, or else fill it with their running sums."""
    count, rows, bins = group.views.shape
    for view in range(count):
        values = group.views[view]
        secants = group.secants[view % len(group.secants)]
        for j in range(0, bins, LANES):
            line = view * room.detector.shape[1] + room.side + j
            size = (rows, bins, bins - j)
            if forwards:
                _lay_down(values, j, size, secants, room.detector, line, False)
            else:
                _stand_up(values, j, size, secants, room.detector, line, room.square)
        if forwards:
            clear(room.detector[view])


@inline
def _describe(
    bundle: Any,
    edges: NDArray,
    block: tuple,
    axial: Axial,
    forwards: bool,
    table: NDArray,
    indices: NDArray,
) -> bool:
    """Fill the tables for a block, and return whether the bundle may meet it.

    The footprint of a column's slices from `BOTTOM` to `TOP` covers the rows from `LOW` to `HIGH`, and the
    bins from `BIN` on with `WEIGHTS`. Those are 0 before `FIRST_TAP` and from `END_TAP` on. Border k of what
    is written lies at `ORIGIN + k · STEP` in what is read.
    """
    down, across = pixels(table)
    cuts = bundle.cuts
    reach = bundle.reach
    size = edges.shape[1]
    slices, rows, plane_slice, plane_row, pitch = axial
    top, left, height, width = block
    x, r = oriented(bundle, down + top, across + left, height, width)
    depth = linear(bundle.depth, x, r)
    under = floor(linear(bundle.edge, x, r) / depth)
    zoom = pitch / depth
    if not any_lane((under > -cuts - 1) & (under < bundle.bins + cuts)):
        return False
    ground = plane_row - zoom * plane_slice
    step = depth * (1 / pitch) if forwards else zoom
    store(table, ORIGIN * LANES, plane_slice - plane_row * step if forwards else ground)
    store(table, STEP * LANES, step)
    store(indices, BIN * LANES, to_index(under - cuts))
    store(indices, LOW * LANES, to_index(floor(clamp(ground - ROUNDING, 0, rows) * (1 / LANES)) * LANES))
    store(indices, HIGH * LANES, to_index(clamp(ground + zoom * slices + 1, 0, rows)))
    if not forwards:
        bottom = plane_slice - plane_row * (1 / pitch) * depth
        span = rows * (1 / pitch) * depth
        store(
            indices,
            BOTTOM * LANES,
            to_index(floor(clamp(bottom - ROUNDING, 0, slices) * (1 / LANES)) * LANES),
        )
        store(indices, TOP * LANES, to_index(clamp(bottom + span + 1, 0, slices)))
    wide = where(step < 2 - ROUNDING, splat(2, x), 0)
    store(indices, REACH * LANES, to_index(where(step < 1 - ROUNDING, NEAR, wide)))

    base = int(first(least_edge(bundle, top, splat(left, x), height, width))) if reach else 0
    index = to_index(under) - base if reach else far_index(bundle, under)
    beyond = splat(1, x)
    scale = row_gain(bundle, r) * (zoom if forwards else beyond)
    inside = (down < height - top) & (across < width - left)
    first_tap = splat(2 * cuts + 1, x)
    end_tap = splat(0, x)
    for tap in range(2 * cuts + 1):
        at = bundle.start + base + tap - cuts
        further = splat(0, x)
        if tap < 2 * cuts:
            cut = edge_cut(edges, at + 1, index, x + (-0.5 if tap < cuts else 0.5), r, tap < cuts, reach)
            further = cut * lookup(edges, at + 1 + 3 * size, index, reach)
            further = 1 - further if tap < cuts else further
        weight = where(inside, (beyond - further) * lookup(edges, at + 4 * size, index, reach) * scale, 0)
        store(table, (WEIGHTS + tap) * LANES, weight)
        counts = abs(weight) > 0
        beyond = further
        first_tap = where(counts, minimum(first_tap, tap), first_tap)
        end_tap = where(counts, tap + 1, end_tap)
    for tap in range(2 * cuts + 1, 2 * cuts + TAPS):
        store(table, (WEIGHTS + tap) * LANES, 0)
    store(indices, FIRST_TAP * LANES, to_index(first_tap))
    store(indices, END_TAP * LANES, to_index(end_tap))
    return True


@inline
def _sum_at(sums: NDArray, size: Any, places: Any, reach: int) -> Any:
    """Interpolate a running sum, which stays level beyond its ends."""
    places = clamp(places, 0, size)
    cell = to_index(places)
    base = first(cell) if reach else 0
    low, spare = lookup(sums, base, cell - base, reach), reach == 2  # two vectors hold the next cell too
    return low + (places - floor(places)) * (lookup(sums, base + 1 - spare, cell - base + spare, reach) - low)


@inline
def _resample_within(
    reach: int, sums: NDArray, size: int, places: tuple, target: NDArray, stride: int, weights: tuple
) -> None:
    origin, step, low, high = places
    number = ramp(sums) + (low + 1)
    end = splat(size, sums)
    before = splat(0, sums)
    if not low and origin > 0:
        before = _sum_at(sums, end, splat(origin, sums), 1)
    for k in range(low, high, LANES):
        upto = _sum_at(sums, end, number * step + origin, reach)
        part = upto - lagged(before, upto)
        before = upto
        number = number + LANES
        for tap in range(len(weights)):
            increase(target, k + tap * stride, part * weights[tap])


@inline
def _resample(
    reach: int, sums: NDArray, size: int, places: tuple, target: NDArray, stride: int, weights: tuple
) -> None:
    """Add the integrals between the `places` origin + k · step, for k from low to high, to the target.

    They go to one of its columns for each of the `weights`.
    """
    if reach == NEAR:  # the usual case, with a constant for the compiler to fold
        _resample_within(NEAR, sums, size, places, target, stride, weights)
    else:
        _resample_within(reach, sums, size, places, target, stride, weights)


@inline
def _weights(table: NDArray, lane: int, tap: int) -> tuple:
    at = (WEIGHTS + tap) * LANES + lane
    return item(table, at), item(table, at + LANES), item(table, at + 2 * LANES)


@inline
def _column(tile: NDArray, corner: int, lane: int) -> int:
    return (corner + lane // WIDE * TILE + lane % WIDE) * tile.shape[2]


@inline
def _project(corner: int, origin: int, stride: int, slices: int, room: Workspace) -> None:
    """Add the footprints of a block's columns to the detector, on which the bundle's bin 0 is at `origin`."""
    tile, detector, table, indices, _, _, _ = room
    for lane in range(LANES):
        places = table[ORIGIN, lane], table[STEP, lane], indices[LOW, lane], indices[HIGH, lane]
        for tap in range(indices[FIRST_TAP, lane], indices[END_TAP, lane], TAPS):
            target = onwards(detector, origin + (indices[BIN, lane] + tap) * stride)
            column = onwards(tile, _column(tile, corner, lane))
            _resample(
                indices[REACH, lane], column, slices, places, target, stride, _weights(table, lane, tap)
            )


@inline
def _backproject(corner: int, origin: int, stride: int, rows: int, room: Workspace) -> None:
    """Apply the adjoint of `_project`. The footprints are gathered first, so no load waits for a store."""
    tile, detector, table, indices, footprints, _, _ = room
    for lane in range(LANES):
        footprint = onwards(footprints, lane * footprints.shape[1])
        first_tap = indices[FIRST_TAP, lane]
        for tap in range(first_tap, indices[END_TAP, lane], TAPS):
            line = onwards(detector, origin + (indices[BIN, lane] + tap) * stride)
            a, b, c = _weights(table, lane, tap)
            for row in range(indices[LOW, lane], indices[HIGH, lane] + 2, LANES):
                seen = load(line, row) * a + load(line, row + stride) * b + load(line, row + 2 * stride) * c
                store(footprint, row, seen if tap == first_tap else seen + load(footprint, row))
    for lane in range(LANES):
        if indices[END_TAP, lane]:
            places = table[ORIGIN, lane], table[STEP, lane], indices[BOTTOM, lane], indices[TOP, lane]
            footprint = onwards(footprints, lane * footprints.shape[1])
            column = onwards(tile, _column(tile, corner, lane))
            _resample(indices[REACH, lane], footprint, rows, places, column, 0, (1,))


@kernel
def _sweep(forwards: bool, volume: NDArray, begin: int, end: int, group: Group, room: Workspace) -> None:
    slices, height, width = volume.shape
    rows = group.views.shape[1]
    _, lines, length = room.detector.shape
    if not forwards:
        _exchange_views(False, group, room)
    for top in range(begin, end, TILE):
        for left in range(0, width, TILE):
            if forwards:
                _exchange_tile(True, False, volume, top, left, room)
            for bundle in group.bundles:
                view = bundle.angle - group.start
                axial = Axial(slices, rows, group.maps[view, 0], group.maps[view, 1], group.maps[view, 2])
                origin = (view * lines + room.side + bundle.first_bin) * length
                stride = bundle.bin_step * length
                for i in range(0, min(TILE, height - top), TALL):
                    for j in range(0, min(TILE, width - left), WIDE):
                        block = top + i, left + j, height, width
                        if not _describe(
                            bundle, group.edges, block, axial, forwards, room.table, room.indices
                        ):
                            continue
                        if forwards:
                            _project(i * TILE + j, origin, stride, slices, room)
                        else:
                            _backproject(i * TILE + j, origin, stride, rows, room)
            if not forwards:
                _exchange_tile(False, group.start > 0, volume, top, left, room)
    if forwards:
        _exchange_views(True, group, room)
