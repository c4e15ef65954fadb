"""Linear interpolation at scattered places, its transpose, and its derivative in the places.

Each frame gets a border of zeros, so that no corner of a cell needs a check of its own.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.runtime import inline, kernel, spread

SAMPLE, DEPOSIT, SLOPES = range(3)


def sweep(task: int, bordered: NDArray, places: NDArray, values: NDArray, slopes: NDArray) -> None:
    """Visit `places` `(T, ndim, points)` in `bordered` `(T, channels, D, H, W)`. D is 1 in 2D.

    `SAMPLE` fills `values` `(T, channels, points)`, and `DEPOSIT` adds them to the frames. `SLOPES` fills
    `values` too, and `slopes`, shaped like `places`, with the gradient of Σ former values · samples.
    """
    frames, one = bordered.reshape(*bordered.shape[:2], -1), bordered.dtype.type(1)
    tasks = [(t,) for t in range(len(places))]
    spread(_sweep, tasks, task, frames, bordered.shape[2:], one, places, values, slopes)


@inline
def _cell(place: Any, size: int, one: Any) -> tuple[Any, Any, bool]:
    """The lower neighbour along a bordered axis, the share of the upper one, and whether both exist."""
    half = one / (one + one)
    position = (place * np.float32(size - 2) + np.float32(size - 1)) * half
    inside = (position >= 0) & (position < size - 1)
    low = np.uint32(position if inside else one)
    return np.uint64(low), position - np.float32(low), inside


@inline
def _plane(frame: NDArray, at: Any, width: Any, down: Any, right: Any) -> tuple[Any, Any, Any]:
    """The value within a square of four pixels, and its slopes downwards and to the right."""
    step = np.uint64(1)
    a, b, c, d = frame[at], frame[at + step], frame[at + width], frame[at + width + step]
    upper, lower = a + right * (b - a), c + right * (d - c)
    return upper + down * (lower - upper), lower - upper, b - a + down * (d - c - b + a)


@inline
def _share(frame: NDArray, at: Any, width: Any, down: Any, right: Any, value: Any) -> None:
    step, lower = np.uint64(1), value * down
    upper = value - lower
    frame[at] += upper - upper * right
    frame[at + step] += upper * right
    frame[at + width] += lower - lower * right
    frame[at + width + step] += lower * right


@inline
def _visit(
    task: int,
    solid: bool,
    frame: NDArray,
    shape: tuple,
    one: Any,
    places: NDArray,
    values: NDArray,
    slopes: NDArray,
) -> None:
    depth, height, width = shape
    row, layer, zero = np.uint64(width), np.uint64(height * width), one - one
    for n in range(len(values)):
        j, right, across = _cell(places[0, n], width, one)
        i, down, along = _cell(places[1, n], height, one)
        k, deep, through = _cell(places[2, n], depth, one) if solid else (np.uint64(0), zero, True)
        at, given = k * layer + i * row + j, values[n]
        if not (across & along & through):
            if task != DEPOSIT:
                values[n] = zero
        elif task == DEPOSIT:
            _share(frame, at, row, down, right, given - given * deep)
            if solid:
                _share(frame, at + layer, row, down, right, given * deep)
        else:
            value, dy, dx = _plane(frame, at, row, down, right)
            if solid:
                behind, behind_dy, behind_dx = _plane(frame, at + layer, row, down, right)
                if task == SLOPES:
                    slopes[2, n] += given * (behind - value) * np.float32(depth / 2 - 1)
                value += deep * (behind - value)
                dy, dx = dy + deep * (behind_dy - dy), dx + deep * (behind_dx - dx)
            values[n] = value
            if task == SLOPES:
                slopes[0, n] += given * dx * np.float32(width / 2 - 1)
                slopes[1, n] += given * dy * np.float32(height / 2 - 1)


@kernel
def _sweep(
    t: int,
    task: int,
    frames: NDArray,
    shape: tuple,
    one: Any,
    places: NDArray,
    values: NDArray,
    slopes: NDArray,
) -> None:
    for channel in range(values.shape[1]):
        frame, own = frames[t, channel], values[t, channel]
        if places.shape[1] == 3:  # constants, for the compiler to fold
            _visit(task, True, frame, shape, one, places[t], own, slopes[t])
        else:
            _visit(task, False, frame, shape, one, places[t], own, slopes[t])
