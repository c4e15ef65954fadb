"""Project along any rays, with the weights of `operators/projection/plain.py`.

A ray walks through the planes across the axis that it runs most nearly along. Each lane of a vector takes
one plane, so no two lanes meet in a voxel, and the adjoint adds to the very voxels that the projection reads.
For each such axis, a frame is copied as `(lines, planes, voxels)`, with a border of zeros.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.kernels import beams
from mrlr_torch.kernels.beams import FAVOUR, LEAST_LEAN, THINNEST
from mrlr_torch.kernels.cpu.runtime import inline, kernel, per_thread, scratch, spread
from mrlr_torch.kernels.cpu.simd import (
    LANES,
    add_quads,
    any_lane,
    clamp,
    floor,
    load,
    maximum,
    minimum,
    onwards,
    quads,
    ramp,
    splat,
    sqrt,
    store,
    to_index,
    total,
    where,
)

ORDERS = ((0, 1, 2), (0, 2, 1), (1, 0, 2))
"""The axes of a volume that are its lines, planes and voxels, for rays along its y, x and z."""

QUAD = 4
"""This many voxels of a line hold the footprint of a ray that is about as wide as a voxel."""

LINES = 3
"""This many lines hold the footprint of a ray that is about as wide as a voxel."""

BAND = 8
"""This many rows pass through all views before the next, so that their slices stay in the cache."""

RISING = 0
RUNNING = 4
NEAR, GROWTH, PATH, LOW, HIGH, TALL, WIDE, FIELDS = range(8, 16)
"""The rows of the table that `_aim` makes. A course along the lines or the voxels takes four."""


class Walker:
    """The projector for any rays, made from a `volume_table`. Rays that are `flat` stay in the only slice."""

    def __init__(self, table: NDArray, bins: int, parallel: bool, flat: bool) -> None:
        self.tables = [np.ascontiguousarray(table[..., order]) for order in ORDERS[: 2 if flat else 3]]
        self.kind = (parallel, flat)
        self.unused = set[tuple[int, int]]()
        self.arcs, self.arc_numbers = beams.arcs(table[:, :, -1, 0], bins, -(-bins // LANES) * LANES)

    def sweep(self, forwards: bool, volumes: NDArray, sinograms: NDArray) -> None:
        """Fill `sinograms` `(N, views, rows, bins)` from `volumes` `(N, D, H, W)`, or else the other way."""
        threads = torch.get_num_threads()
        rooms = per_thread(_room)
        parts = 1 if len(volumes) >= threads else threads  # a thread takes whole frames if there are enough

        def work(n: int, axis: int) -> None:
            order = ORDERS[axis]
            frame = n % len(self.arc_numbers)
            own = volumes[n].transpose(order)
            room = rooms(*own.shape, volumes.dtype)
            inner = room[LINES:-LINES, : own.shape[1], QUAD : QUAD + own.shape[2]]
            if forwards:
                inner[...] = own
            favours = tuple(1 - FAVOUR * each for each in order)
            views = self.tables[axis][frame], self.arcs, self.arc_numbers[frame], favours, *self.kind
            if not _walk(parts, forwards, room, own.shape, sinograms[n], *views):
                self.unused.add((axis, frame))
            elif not forwards:
                own += inner
                room.fill(0)

        (sinograms if forwards else volumes).fill(0)
        for axis in range(len(self.tables)):
            tasks = [
                (n, axis) for n in range(len(volumes)) if (axis, n % len(self.arc_numbers)) not in self.unused
            ]
            for some in [tasks] if parts == 1 else [[task] for task in tasks]:
                spread(work, some)


def _room(lines: int, planes: int, voxels: int, dtype: np.dtype) -> NDArray:
    """Return room for a frame with its border. Odd numbers of planes and vectors spread over the cache."""
    shape = lines + 2 * LINES, planes | 1, ((voxels + 2 * QUAD) // LANES + 1 | 1) * LANES
    if math.prod(shape) >= 2**31:
        raise InputError(
            "the projector for any rays takes under 2³¹ voxels a frame; give --memory, for pieces"
        )
    return scratch(shape, dtype)


def _walk(parts: int, forwards: bool, room: NDArray, sizes: tuple, sinogram: NDArray, *rest: Any) -> bool:
    """Serve the rays that run along the planes' axis, and return whether there are any.

    The work is cut into `parts` by what is written: by views forwards, and by planes backwards.
    """
    views = len(sinogram)
    planes = sizes[1]
    counts = []
    vectors = -(-planes // LANES)

    def work(*task: int) -> None:
        notes = scratch((vectors * LANES,), np.int32), scratch((QUAD + LINES, vectors * LANES), room.dtype)
        aims = scratch((FIELDS, LANES), np.float64)
        counts.append(_sweep(*task, forwards, room, sizes, sinogram, *rest, aims, notes))

    parts = min(views if forwards else vectors, parts)
    cuts = pairwise((views if forwards else vectors) * part // parts for part in range(parts + 1))
    spread(
        work,
        [(a, b, 0, planes) if forwards else (0, views, a * LANES, min(b * LANES, planes)) for a, b in cuts],
    )
    return any(counts)


@inline
def _along(pose: NDArray, arcs: NDArray, at: int, y: float, parallel: bool, axis: int) -> tuple:
    """Return one coordinate of some pixels, of their rays' directions, and of their two steps."""
    step = pose[2, axis]
    rise = pose[3, axis]
    inwards = pose[4, axis]
    size = arcs.shape[2]
    point = load(arcs, at) * step + load(arcs, at + size) * inwards + (pose[1, axis] + y * rise)
    direction = point * (not parallel) - pose[0, axis]
    return point, direction, load(arcs, at + 2 * size) * step + load(arcs, at + 3 * size) * inwards, rise


@inline
def _course(
    own: tuple, through: tuple, inverse: Any, start: Any, size: int, aims: NDArray, field: int
) -> tuple:
    """Note the rays' places in plane 0 along one axis, their slopes, widths at the detector and leans."""
    slope = own[1] * inverse
    across = own[2] - slope * through[2]
    up = own[3] - slope * through[3]
    course = (
        own[0] + slope * start + size / 2,
        slope,
        sqrt(across * across + up * up),
        maximum(abs(slope), LEAST_LEAN),
    )
    for n in range(4):
        store(aims, (field + n) * LANES, course[n])
    return course


@inline
def _within(course: tuple, deepest: Any, size: int, low: Any, high: Any) -> tuple:
    """Narrow the planes from `low` to `high` to those where the rays meet so many voxels; add their reach."""
    place, slope, width, lean = course
    reach = maximum(width * deepest, THINNEST) + lean
    inverse = 1 / where(abs(slope) > LEAST_LEAN**2, slope, LEAST_LEAN**2)
    one = (-0.5 * reach - place) * inverse
    other = (0.5 * reach + size - place) * inverse
    return maximum(low, minimum(one, other)), minimum(high, maximum(one, other)), reach


@inline
def _aim(
    up: tuple, through: tuple, along: tuple, sizes: tuple, kind: tuple, ends: tuple, aims: NDArray
) -> None:
    """Fill in the table of a vector of rays. They meet the planes from `LOW` up to `HIGH`."""
    parallel, flat = kind
    inverse = 1 / through[1]
    start = (1 - sizes[1]) / 2 - through[0]
    growth = inverse * (not parallel)
    near = growth * start + 1
    low = splat(ends[0], aims)
    high = splat(ends[1] - 1, aims)
    source = -near * through[1]  # nothing behind it counts
    low = where(growth > 0, maximum(low, source), low)
    high = where(growth < 0, minimum(high, source), high)
    deepest = near + maximum(growth * low, growth * high)
    rising = _course(up, through, inverse, start, sizes[0], aims, RISING)
    running = _course(along, through, inverse, start, sizes[2], aims, RUNNING)
    low, high, wide = _within(running, deepest, sizes[2], low, high)
    tall = splat(0, aims)
    if not flat:
        low, high, tall = _within(rising, deepest, sizes[0], low, high)
    low = minimum(-floor(-low), ends[1])
    high = maximum(floor(high) + 1, 0)
    path = sqrt(rising[1] * rising[1] + running[1] * running[1] + 1)
    fields = (
        near,
        growth,
        path / running[3] / (splat(1, aims) if flat else rising[3]),
        low,
        high,
        1 - floor(-tall),
        1 - floor(-wide),
    )
    for n in range(FIELDS - NEAR):
        store(aims, (NEAR + n) * LANES, fields[n])


@inline
def _share_within(reach: Any, width: Any, lean: Any) -> Any:
    """Return the share of a footprint within `reach` of its start, times its `width` and its `lean`."""
    near = clamp(reach, 0, lean)
    far = clamp(reach - width, 0, lean)
    return near * (reach - 0.5 * near) - far * (reach - width - 0.5 * far)


@inline
def _course_of(aim: NDArray, field: int, like: NDArray) -> tuple:
    """Return where a ray's footprint would start in plane 0 if it were a line, its slope, width and lean."""
    start = splat(aim[field] - 0.5 * aim[field + 3], like)
    return start, splat(aim[field + 1], like), splat(aim[field + 2], like), splat(aim[field + 3], like)


@inline
def _footprints(course: tuple, planes: Any, depth: Any, block: tuple, scale: Any, weights: NDArray) -> tuple:
    """Store the weights of a block of voxels along one axis. Return the first of these, and the widths.

    The block has `size` voxels, begins `tap` voxels into the footprints, and may hold all of them.
    """
    place, slope, spread, lean = course
    size, tap, whole = block
    width = maximum(depth * spread, THINNEST)
    start = planes * slope + place - 0.5 * width
    voxel = floor(start) if whole else floor(start) + tap
    reach = voxel - start
    before = splat(0, depth) if whole else _share_within(reach, width, lean)
    for k in range(size):
        upto = width * lean if whole and k == size - 1 else _share_within(reach + (k + 1), width, lean)
        store(weights, k * LANES, (upto - before) * (scale / width) if size == LINES else upto - before)
        before = upto
    return voxel, width


@inline
def _describe(
    flat: bool, room: NDArray, sizes: tuple, aim: NDArray, block: tuple, value: float, notes: tuple
) -> None:
    """Note the offsets and the weights of one block of the footprints, in each plane that a ray meets.

    The block begins so many voxels and lines into them. Its weights are those of `QUAD` voxels times those
    of `LINES` lines.
    """
    tap, step, whole = block
    offsets, weights = notes
    low = int(aim[LOW])
    high = int(aim[HIGH])
    rows = np.int32(room.shape[1] * room.shape[2])
    columns = np.int32(room.shape[2])
    rising = _course_of(aim, RISING, room)
    running = _course_of(aim, RUNNING, room)
    numbers = ramp(room) + low
    near = splat(aim[NEAR], room)
    growth = splat(aim[GROWTH], room)
    for n in range(0, high - low, LANES):
        planes = minimum(numbers, high - 1)
        own = onwards(weights, n * (QUAD + LINES))
        depth = planes * growth + near
        last = onwards(own, QUAD * LANES)
        voxel, width = _footprints(running, planes, depth, (QUAD, tap, whole), depth, own)
        scale = where(numbers < high, value / width, 0)
        line = splat(0, room)
        if flat:
            store(last, 0, scale)
        else:
            line = _footprints(rising, planes, depth, (LINES, step, whole), scale, last)[0]
        place = to_index(planes) * columns + to_index(clamp(voxel + QUAD, 0, sizes[2] + QUAD))
        store(offsets, n, place + to_index(clamp(line + LINES, 0, sizes[0] + LINES)) * rows)
        numbers += LANES


@inline
def _serve(forwards: bool, room: NDArray, count: int, lines: int, notes: tuple) -> Any:
    """Return the sum of the weights times the voxels in so many planes, or else add the weights to those."""
    offsets, weights = notes
    sums = splat(0, room)
    stride = room.shape[1] * room.shape[2]
    for k in range(lines):
        line = onwards(room, k * stride)
        own = weights
        shares = onwards(weights, (QUAD + k) * LANES)
        places = offsets
        for _ in range(0, count, LANES):
            a = load(own, 0)
            b = load(own, LANES)
            c = load(own, 2 * LANES)
            d = load(own, 3 * LANES)
            share = load(shares, 0)
            if forwards:
                p, q, r, s = quads(line, places)
                sums += share * (a * p + b * q + (c * r + d * s))
            else:
                add_quads(line, places, (share * a, share * b, share * c, share * d))
            own = onwards(own, (QUAD + LINES) * LANES)
            shares = onwards(shares, (QUAD + LINES) * LANES)
            places = onwards(places, LANES)
    return total(sums)


@inline
def _ray(
    forwards: bool, flat: bool, room: NDArray, sizes: tuple, aim: NDArray, value: float, notes: tuple
) -> float:
    """Return a ray's integral times `value`, or else back-project `value` along it."""
    found = 0.0
    lines = 1 if flat else int(aim[TALL])
    for tap in range(0, int(aim[WIDE]), QUAD):
        for step in range(0, lines, LINES):
            if aim[WIDE] <= QUAD and lines <= LINES:  # with constants, for the compiler to fold
                _describe(flat, room, sizes, aim, (0, 0, True), value * aim[PATH], notes)
            else:
                _describe(flat, room, sizes, aim, (tap, step, False), value * aim[PATH], notes)
            count = int(aim[HIGH] - aim[LOW])
            some = min(LINES, lines - step)
            found += (
                _serve(True, room, count, some, notes)
                if forwards
                else _serve(False, room, count, some, notes)
            )
    return found


@kernel
def _sweep(
    first_view: int,
    last_view: int,
    first_plane: int,
    last_plane: int,
    forwards: bool,
    room: NDArray,
    sizes: tuple,
    sinogram: NDArray,
    table: NDArray,
    arcs: NDArray,
    arc_numbers: NDArray,
    favours: tuple,
    parallel: bool,
    flat: bool,
    aims: NDArray,
    notes: tuple,
) -> bool:
    """Serve the rays that run along the planes' axis, and return whether there are any."""
    _, rows, bins = sinogram.shape
    any_ray = False
    for band in range(0, rows, BAND):
        for view in range(first_view, last_view):
            for left in range(0, bins, LANES):
                at = arc_numbers[view] * arcs[0].size + left
                pose = table[view]
                for row in range(band, min(band + BAND, rows)):
                    y = row - (rows - 1) / 2
                    up = _along(pose, arcs, at, y, parallel, 0)
                    through = _along(pose, arcs, at, y, parallel, 1)
                    along = _along(pose, arcs, at, y, parallel, 2)
                    ours = abs(through[1]) * favours[1] > maximum(
                        abs(up[1]) * favours[0], abs(along[1]) * favours[2]
                    )
                    if not any_lane(ours):
                        continue
                    any_ray = True
                    _aim(up, through, along, sizes, (parallel, flat), (first_plane, last_plane), aims)
                    store(aims, HIGH * LANES, where(ours, load(aims, HIGH * LANES), 0))
                    for lane in range(min(LANES, bins - left)):
                        value = 1.0 if forwards else sinogram[view, row, left + lane]
                        if value and aims[LOW, lane] < aims[HIGH, lane]:
                            found = _ray(forwards, flat, room, sizes, aims[:, lane], value, notes)
                            if forwards:
                                sinogram[view, row, left + lane] = found
    return any_ray
