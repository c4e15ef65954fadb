"""Project in a parallel beam with exact strip areas, and without a lookup. `knots` explains the terms.

The weights of a column's pixels are a quadratic in their row's phase, which changes only at the column's few
knots. So the rows are taken in the order of their phases. Backwards, each row evaluates the quadratics, and
the knots between two rows change them. Forwards is the transpose: each row adds to three moments of the
columns, and the knots read them.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.knots import Knots
from mrlr_torch.kernels.cpu.lines import clear, copy_lines, padded
from mrlr_torch.kernels.cpu.runtime import inline, kernel, per_thread, scratch, shares, spread
from mrlr_torch.kernels.cpu.simd import LANES, LINE, load, onwards, prefetch, splat, store

BAND = 1024
"""This many rows go through all views at a time. Each band costs a pass over the knots, which outweighs
what a smaller one would gain from the cache."""

STRIDE = 4 * LANES
"""A turn of the innermost loop takes this many pixels."""


class Workspace(NamedTuple):
    """One thread's arrays, as the back-projection uses them. The projection has the transpose in each."""

    band: NDArray  # rows of the image, each after a vector of padding
    columns: NDArray  # the three coefficients of each
    steps: NDArray  # for each column, the jumps of the edges that end in it
    jumps: NDArray  # at each edge, from the bin before to the bin after
    bends: NDArray  # at each knot, the change of the second coefficient


def sweep(forwards: bool, images: NDArray, sinograms: NDArray, knots: Knots, slices: int = 1) -> None:
    """Fill `sinograms` `(N, views, bins)` from `images` `(N, H, W)`, or else the other way.

    Each run of `slices` images is one frame, so those images have the same views.
    """
    count, views, bins = sinograms.shape
    pieces = -(-torch.get_num_threads() // max(1, len(images)))

    @per_thread
    def workspace(height: int, width: int) -> Workspace:
        bands = -(-height // BAND)
        return Workspace(
            scratch((-(-height // bands) + 1, padded(width)), images.dtype),
            scratch((3, knots.span), images.dtype),
            np.zeros(knots.span),
            np.zeros(bins + 1),
            np.zeros(2 * bins + 2, images.dtype),
        )

    def work(begin: int, end: int, piece: int, orientations: list[bool]) -> None:
        if pieces == 1:
            target[begin:end] = 0
        for transposed in orientations:
            height, width = images.shape[:0:-1] if transposed else images.shape[1:]
            # Few images are shared out by what is written: by views forwards, and by rows backwards.
            own_views, own_rows = (
                (piece * n // pieces, (piece + 1) * n // pieces) if shared else (0, n)
                for n, shared in ((views, forwards), (height, not forwards))
            )
            room = workspace(height, width)
            _sweep(
                forwards,
                (begin, end, slices),
                own_views,
                own_rows,
                transposed,
                images,
                sinograms,
                knots,
                room,
            )

    target = sinograms if forwards else images
    if pieces > 1:
        torch.from_numpy(target).zero_()
    tasks = [(*share, piece) for share in shares(count, images.size * views // 4) for piece in range(pieces)]
    crossing = pieces > 1 and not forwards  # one thread's rows would cross another's columns
    for orientations in ([False], [True]) if crossing else ([False, True],):
        spread(work, tasks, orientations)


@inline
def _bend(columns: NDArray, column: Any, phase: Any, bend: Any) -> None:
    """Move `bend · (the row's phase - phase)²` from a column to the one before."""
    slope = -bend * phase
    for power, value in enumerate((-slope * phase, slope + slope, bend)):
        columns[power, column - np.uint32(1)] += value
        columns[power, column] -= value


@inline
def _bent(columns: NDArray, column: Any, phase: Any) -> Any:
    """Apply the transpose of `_bend`."""
    before = column - np.uint32(1)
    total = columns[0, before] - columns[0, column]
    mean = columns[1, before] - columns[1, column]
    return (total * phase - mean - mean) * phase + (columns[2, before] - columns[2, column])


@inline
def _meet_pixels(
    forwards: bool, row: NDArray, a: NDArray, b: NDArray, c: NDArray, at: int, phase: Any
) -> None:
    if forwards:
        pixels = load(row, at)
        store(a, at, load(a, at) + pixels)
        store(b, at, load(b, at) + pixels * phase)
        store(c, at, load(c, at) + pixels * (phase * phase))
    else:
        store(row, at, (load(c, at) * phase + load(b, at)) * phase + load(a, at) + load(row, at))


@inline
def _meet_row(forwards: bool, room: Workspace, row: int, following: int, shift: int, phase: Any) -> None:
    band = room.band
    columns = room.columns
    _, length = band.shape
    span = columns.shape[1]
    skip = np.int64(np.uint32(shift) % np.uint32(LANES))
    line = onwards(band, row * length + LANES - skip)
    next_line = onwards(band, following * length)
    a = onwards(columns, LANES + shift - skip)
    b = onwards(a, span)
    c = onwards(a, 2 * span)
    phases = splat(phase, band)
    for _ in range(length // STRIDE):
        for at in range(0, STRIDE, LINE // 4):  # each line of float32. The processor cannot guess the order.
            prefetch(next_line, at)
        for at in range(0, STRIDE, LANES):
            _meet_pixels(forwards, line, a, b, c, at, phases)
        line = onwards(line, STRIDE)
        next_line = onwards(next_line, STRIDE)
        a = onwards(a, STRIDE)
        b = onwards(b, STRIDE)
        c = onwards(c, STRIDE)
    for at in range(0, STRIDE - LANES, LANES):
        if at < length % STRIDE:
            _meet_pixels(forwards, line, a, b, c, at, phases)


@inline
def _project(knots: Knots, view: int, top: int, count: int, room: Workspace) -> None:
    """Leave in `jumps` what the band has beyond each edge."""
    _, columns, steps, jumps, bends = room
    places = knots.columns[view]
    phases = knots.phases[view]
    order = knots.order[view]
    rows = knots.rows[view]
    left = len(order)
    lean = knots.views[view].lean
    for turn in range(rows.shape[1] - 1, -2, -1):
        here = np.uintp(max(turn, 0))
        after = np.uintp(max(turn - 1, 0))
        if turn < 0 or top <= rows[0, here] < top + count:
            done = 0 if turn < 0 else rows[2, here]
            for k in range(np.uintp(done), np.uintp(left)):
                bends[order[k]] = _bent(columns, places[order[k]], phases[order[k]])
            left = done
            if turn >= 0:
                row = rows[0, here] - top
                following = rows[0, after] - top
                _meet_row(True, room, row, following, rows[1, here], knots.row_phases[view, here])
    total = 0.0
    bend = 0.5 / lean
    for column in range(len(steps)):
        steps[column] = total = total + columns[0, column]
    for edge in range(len(jumps)):
        column = places[2 * edge + 1]
        phase = phases[2 * edge + 1]
        straddling = _bent(columns, column, phases.dtype.type(phase - lean)) * (places[2 * edge] < column)
        ramp = total - steps[column] + (1 + lean / 2 - phase) * columns[0, column] + columns[1, column]
        jumps[edge] = ramp + bend * (bends[2 * edge] - bends[2 * edge + 1] + straddling)


@inline
def _backproject(knots: Knots, view: int, top: int, count: int, room: Workspace) -> None:
    """Add to the band what the `jumps` add up to."""
    _, columns, steps, jumps, bends = room
    places = knots.columns[view]
    phases = knots.phases[view]
    order = knots.order[view]
    rows = knots.rows[view]
    done = 0
    lean = knots.views[view].lean
    total = 0.0
    for edge in range(len(jumps)):  # what holds before the first knot
        column = places[2 * edge + 1]
        phase = phases[2 * edge + 1]
        jump = jumps[edge]
        bend = phases.dtype.type(jump * (0.5 / lean))
        bends[2 * edge] = bend
        bends[2 * edge + 1] = -bend
        steps[column] += jump
        columns[0, column] += (1 + lean / 2 - phase) * jump
        columns[1, column] += jump
        _bend(columns, column, phases.dtype.type(phase - lean), bend * (places[2 * edge] < column))
    for column in range(len(steps)):
        columns[0, column] = columns[0, column] + total
        total = total + steps[column]
        steps[column] = 0
    for turn in range(rows.shape[1]):
        if top <= rows[0, turn] < top + count:
            for k in range(np.uintp(done), np.uintp(rows[2, turn])):
                _bend(columns, places[order[k]], phases[order[k]], bends[order[k]])
            done = rows[2, turn]
            following = rows[0, min(turn + 1, rows.shape[1] - 1)] - top
            _meet_row(
                False, room, rows[0, turn] - top, following, rows[1, turn], knots.row_phases[view, turn]
            )


@kernel
def _sweep(
    forwards: bool,
    stack: tuple[int, int, int],
    views: tuple[int, int],
    rows: tuple[int, int],
    transposed: bool,
    images: NDArray,
    sinograms: NDArray,
    knots: Knots,
    room: Workspace,
) -> None:
    _, each, bins = sinograms.shape
    band = room.band
    jumps = room.jumps
    begin, end, slices = stack
    for n in range(begin, end):
        for top in range(rows[0], rows[1], len(band) - 1):
            count = min(len(band) - 1, rows[1] - top)
            used = False
            for angle in range(views[0], views[1]):
                view = (n // slices * each + angle) % len(knots.views)
                line = sinograms[n, angle]
                if knots.views[view].transposed != transposed:
                    continue
                if forwards and not used:
                    copy_lines(True, images[n], transposed, top, count, band, LANES)
                gain = knots.views[view].gain
                used = True
                before = 0.0
                first, step = (bins - 1, -1) if knots.views[view].reversed else (0, 1)
                clear(room.columns)
                if forwards:
                    _project(knots, view, top, count, room)
                    for k in range(bins):
                        line[np.uintp(first + k * step)] += gain * (jumps[k] - jumps[k + 1])
                else:
                    for k in range(bins + 1):
                        value = gain * line[np.uintp(first + k * step)] if k < bins else 0.0
                        jumps[k] = value - before
                        before = value
                    _backproject(knots, view, top, count, room)
            if used and not forwards:
                copy_lines(False, images[n], transposed, top, count, band, LANES)
                clear(band)
