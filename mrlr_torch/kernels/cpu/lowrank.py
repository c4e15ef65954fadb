"""Make a nuclear norm's share of a primal-dual iteration, on the patches where they lie.

A patch is a box in `(copies, T, D, H, W)`, which a row of a table gives: the offset of its first value, and
its four sides from time to columns. It is read in bands of rows: for its Gram matrix, and to be clipped.
"""

from threading import get_ident
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.lines import clear, padded
from mrlr_torch.kernels.cpu.runtime import inline, kernel, scratch, shares, spread
from mrlr_torch.kernels.cpu.simd import (
    LANES,
    load_first,
    splat,
    store,
    store_first,
)
from mrlr_torch.kernels.cpu.simd import total as sum_of_lanes
from mrlr_torch.kernels.cpu.spectral import (
    Workspace,
    add_gram,
    find_functions,
    find_singular_values,
    is_resolved,
    is_worth_single,
    multiply,
    put_in_lane,
    take_from_lane,
)

BAND = 256
"""A band has at most this many pixels, or else one row, so that its matrix stays in the first cache."""


class Arrays(NamedTuple):
    """The arrays and the `numbers` σ and ρ of `ascend`. With an empty `dual`, only the norm is wanted."""

    z: NDArray
    dual: NDArray
    ahead: NDArray
    numbers: NDArray


def total(z: NDArray, boxes: NDArray, limits: NDArray) -> float:
    """Return the sum of the patches' nuclear norms, with the `limits` as their weights."""
    return _spread(Arrays(z, z[:0], z[:0], np.ones(2, z.dtype)), boxes, limits)


def ascend(
    z: NDArray, boxes: NDArray, limits: NDArray, dual: NDArray, ahead: NDArray, numbers: tuple[float, float]
) -> float:
    """Update `dual`, fill `ahead`, and return |y' - y|². The numbers are σ and ρ:

    y'    = y + σ z, with each patch's singular values clipped to its limit
    ahead = 2 y' - y
    y    += ρ (y' - y)
    """
    return _spread(
        Arrays(z, dual.reshape(z.shape), ahead.reshape(z.shape), np.array(numbers, z.dtype)), boxes, limits
    )


def _spread(arrays: Arrays, boxes: NDArray, limits: NDArray) -> float:
    frames, _, _, width = boxes[:, 1:].max(0)
    sums = np.empty(len(boxes))
    dtype = arrays.z.dtype
    limits = limits.astype(float)

    def work(begin: int, end: int) -> None:
        bands = scratch((2, padded(frames) * max(BAND, width)), dtype)
        _sweep(begin, end, arrays, boxes, limits, sums, bands, Workspace.of(int(frames), dtype, get_ident()))

    spread(work, shares(len(boxes), frames * arrays.z.size, LANES))
    return float(sums.sum())


@inline
def _rows_a_band(box: NDArray) -> int:
    return max(BAND // box[4], 1)


@inline
def _exchange(fetching: bool, arrays: Arrays, box: NDArray, first: int, band: NDArray) -> Any:
    """Fill the `band` `(n, pixels)` from row `first` of the box on, or take it as y' and return its move."""
    z, dual, ahead, numbers = arrays
    _, _, depth, height, stride = z.shape
    start, frames, _, tall, wide = box
    moves = splat(0, z)
    pixels = band.shape[1]
    rows = band.shape[1] // wide
    corner = start + (first // tall * height + first % tall) * stride
    top = first % tall
    for t in range(frames):
        at = corner + t * depth * height * stride
        y = top
        for own in range(t * pixels, t * pixels + rows * wide, wide):
            for x in range(0, wide, LANES):
                old = load_first(dual, at + x, wide - x) if len(dual) else splat(0, z)
                if fetching:  # what spills over is overwritten by the next row
                    store(band, own + x, old + load_first(z, at + x, wide - x) * numbers[0])
                else:
                    new = load_first(band, own + x, wide - x)
                    store_first(dual, at + x, wide - x, old + (new - old) * numbers[1])
                    store_first(ahead, at + x, wide - x, new + (new - old))
                    moves += (new - old) * (new - old)
            at, y = (at + stride, y + 1) if y + 1 < tall else (at + (height - y) * stride, 0)
    for at in range(frames * pixels, band.size if fetching else 0, LANES):
        store(band, at, 0)
    return sum_of_lanes(moves)


@inline
def _pixels(box: NDArray, first: int) -> int:
    """Return the number of pixels in the band that begins at row `first` of a box."""
    return min(_rows_a_band(box), box[2] * box[3] - first) * box[4]


@inline
def _gram(arrays: Arrays, box: NDArray, n: int, room: NDArray, chunk: NDArray, gram: NDArray) -> None:
    clear(gram)
    for first in range(0, box[2] * box[3], _rows_a_band(box)):
        # The band gets the Gram matrix's padded size, since whole vectors transpose faster.
        band = room[: len(gram) * _pixels(box, first)].reshape(len(gram), -1)
        _exchange(True, arrays, box, first, band)
        add_gram(band, True, n, chunk, gram)


@kernel
def _sweep(
    begin: int,
    end: int,
    arrays: Arrays,
    boxes: NDArray,
    limits: NDArray,
    sums: NDArray,
    bands: NDArray,
    room: Workspace,
) -> None:
    n = len(room.square)
    try_single = is_worth_single(boxes[begin, 2] * boxes[begin, 3] * boxes[begin, 4], bands.itemsize)
    for head in range(begin, end, LANES):
        count = min(LANES, end - head)
        for lane in range(count):
            room.limits[0, lane] = limits[head + lane]
            if try_single:
                _gram(arrays, boxes[head + lane], n, bands[0], room.quick, room.gram)
                try_single = is_resolved(room.gram, n, limits[head + lane] if len(arrays.dual) else 0.0)
            if not try_single:
                _gram(arrays, boxes[head + lane], n, bands[0], room.exact, room.gram)
            put_in_lane(lane, room)
        find_singular_values(count, room)
        if not len(arrays.dual):
            for lane in range(count):
                sums[head + lane] = limits[head + lane] * room.factors[:, lane].sum()
            continue
        find_functions(False, room)
        for lane in range(count):
            box = boxes[head + lane]
            sums[head + lane] = 0
            take_from_lane(lane, room)
            for first in range(0, box[2] * box[3], _rows_a_band(box)):
                size = n * _pixels(box, first)
                band = bands[0, :size].reshape(n, -1)
                clipped = bands[1, :size].reshape(n, -1)
                _exchange(True, arrays, box, first, band)
                multiply(room.square, band, clipped, room.panel)
                sums[head + lane] += _exchange(False, arrays, box, first, clipped)
