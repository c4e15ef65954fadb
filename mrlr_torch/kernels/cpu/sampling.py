"""Interpolate linearly at scattered places, or apply its transpose or its derivative in the places.

A thread works on a copy of its frame with a border of zeros, so no corner of a cell needs a check of its own.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.lines import clear
from mrlr_torch.kernels.cpu.runtime import inline, kernel, per_thread, scratch, shares, spread
from mrlr_torch.kernels.cpu.simd import (
    LANES,
    floor,
    load_first,
    onwards,
    quads,
    splat,
    store,
    store_first,
    to_index,
    where,
)

SAMPLE, DEPOSIT, SLOPES = range(3)


def sweep(task: int, frames: NDArray, places: NDArray, values: NDArray, slopes: NDArray) -> None:
    """Visit `places` `(T, ndim, points)` in `frames` `(T, channels, *space)`.

    `SAMPLE` fills `values` `(T, channels, points)`, and `DEPOSIT` fills the frames with them. `SLOPES` fills
    `values` too, and adds to `slopes`, shaped like `places`, the gradient of Σ former values · samples.
    """
    space = frames.shape[2:]
    size = (math.prod(n + 2 for n in space) // LANES + 2) * LANES

    @per_thread
    def room() -> tuple[NDArray, ...]:
        return (
            scratch((size,), frames.dtype),
            scratch((LANES,), np.int32),
            scratch((4 * LANES,), frames.dtype),
        )

    def work(begin: int, end: int) -> None:
        _sweep(
            begin, end, task, space, frames.reshape(*values.shape[:2], -1), places, values, slopes, *room()
        )

    spread(work, shares(len(places), places.size))


@inline
def _exchange(fetching: bool, space: tuple, frame: NDArray, bordered: NDArray) -> None:
    """Copy the frame into the middle of `bordered`, or else back from there."""
    is_3d = len(space) == 3
    height = space[-2]
    width = space[-1]
    for z in range(space[0] if is_3d else 1):
        for y in range(height):
            own = (z * height + y) * width
            there = ((z + is_3d) * (height + 2) + y + 1) * (width + 2) + 1
            for x in range(0, width, LANES):
                if fetching:
                    store_first(bordered, there + x, width - x, load_first(frame, own + x, width - x))
                else:
                    store_first(frame, own + x, width - x, load_first(bordered, there + x, width - x))


@inline
def _cell(place: Any, size: int) -> tuple[Any, Any, Any]:
    """Return the lower neighbour on a bordered axis, the upper one's share, and whether both exist."""
    position = (place * size + (size + 1)) * 0.5
    inside = (position > 0) & (position < size + 1)
    position = where(inside, position, 0)
    return floor(position), position - floor(position), inside


@inline
def _plane(bordered: NDArray, start: int, row: int, offsets: NDArray, down: Any, right: Any) -> tuple:
    """Return the value within a square of four pixels, and its slopes downwards and to the right."""
    a, b, _, _ = quads(onwards(bordered, start), offsets)
    c, d, _, _ = quads(onwards(bordered, start + row), offsets)
    upper = a + right * (b - a)
    lower = c + right * (d - c)
    return upper + down * (lower - upper), lower - upper, b - a + down * (d - c - b + a)


@inline
def _share(
    bordered: NDArray, row: int, offsets: NDArray, down: Any, right: Any, value: Any, parts: NDArray
) -> None:
    """Apply the adjoint of `_plane`'s value, by single numbers, as vectors that overlap would stall."""
    lower = value * down
    upper = value - lower
    for corner, part in enumerate(
        (upper - upper * right, upper * right, lower - lower * right, lower * right)
    ):
        store(parts, corner * LANES, part)
    for corner in range(4):
        target = onwards(bordered, corner // 2 * row + corner % 2)
        for lane in range(LANES):
            target[np.uint32(offsets[lane])] += parts[corner * LANES + lane]


@inline
def _add_slope(slopes: NDArray, axis: int, at: int, value: Any) -> None:
    start = axis * slopes.shape[1] + at
    count = slopes.shape[1] - at
    store_first(slopes, start, count, load_first(slopes, start, count) + value)


@inline
def _visit(
    task: int,
    space: tuple,
    bordered: NDArray,
    places: NDArray,
    values: NDArray,
    slopes: NDArray,
    offsets: NDArray,
    parts: NDArray,
) -> None:
    is_3d = len(space) == 3
    points = len(values)
    rows = space[-2] + 2
    row = space[-1] + 2
    for at in range(0, points, LANES):
        count = points - at
        j, right, inside = _cell(load_first(places, at, count), space[-1])
        i, down, along = _cell(load_first(places, points + at, count), space[-2])
        inside = inside & along
        deep = splat(0, places)
        if is_3d:
            k, deep, through = _cell(load_first(places, 2 * points + at, count), space[0])
            i = k * rows + i
            inside = inside & through
        store(offsets, 0, to_index(i) * row + to_index(j))
        given = splat(0, places) if task == SAMPLE else where(inside, load_first(values, at, count), 0)
        if task == DEPOSIT:
            _share(bordered, row, offsets, down, right, given - given * deep, parts)
            if is_3d:
                _share(onwards(bordered, rows * row), row, offsets, down, right, given * deep, parts)
            continue
        value, dy, dx = _plane(bordered, 0, row, offsets, down, right)
        if is_3d:
            behind, behind_dy, behind_dx = _plane(bordered, rows * row, row, offsets, down, right)
            if task == SLOPES:
                _add_slope(slopes, 2, at, given * (behind - value) * (space[0] / 2))
            value += deep * (behind - value)
            dy = dy + deep * (behind_dy - dy)
            dx = dx + deep * (behind_dx - dx)
        store_first(values, at, count, where(inside, value, 0))
        if task == SLOPES:
            _add_slope(slopes, 0, at, given * dx * (space[-1] / 2))
            _add_slope(slopes, 1, at, given * dy * (space[-2] / 2))


@kernel
def _sweep(
    begin: int,
    end: int,
    task: int,
    space: tuple,
    frames: NDArray,
    places: NDArray,
    values: NDArray,
    slopes: NDArray,
    bordered: NDArray,
    offsets: NDArray,
    parts: NDArray,
) -> None:
    for t in range(begin, end):
        for channel in range(values.shape[1]):
            if task == DEPOSIT:
                clear(bordered)
            else:
                _exchange(True, space, frames[t, channel], bordered)
            _visit(task, space, bordered, places[t], values[t, channel], slopes[t], offsets, parts)
            if task == DEPOSIT:
                _exchange(False, space, frames[t, channel], bordered)
