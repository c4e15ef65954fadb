"""Take weighted means of what has landed on a frame's pixels, and fill the gaps from their surroundings.

The formulas are those of `_mean` in `methods/motion/render.py`. `sums` is `(D, H, L, 2)`: the weighted values
and the weights, with a border of one pixel along each of the frame's axes. An image has one slice.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.lines import clear, increase, padded
from mrlr_torch.kernels.cpu.runtime import inline, scratch
from mrlr_torch.kernels.cpu.simd import (
    LANES,
    evens,
    load,
    load_first,
    lookup,
    odds,
    ramp,
    store,
    store_first,
    to_index,
    zip_high,
    zip_low,
)
from mrlr_torch.kernels.gaps import BLOCK

ZERO = np.float32(0)


class Pyramid(NamedTuple):
    """One thread's means over ever larger blocks of a frame.

    Attributes:
        levels: For each level, where it begins in `values` and `weights`, and its three sides.
        values: The blocks' mean weighted values.
        weights: The blocks' mean weights.
        line: Room for a sum of rows.
    """

    levels: NDArray
    values: NDArray
    weights: NDArray
    line: NDArray

    @staticmethod
    def over(shape: tuple[int, ...]) -> "Pyramid":
        sides = [-(-np.array((1, *shape)[-3:]) // BLOCK)]
        while sides[-1].max() > 1:
            sides.append(-(-sides[-1] // BLOCK))
        ends = np.cumsum([0, *np.prod(sides, 1)])
        sizes = ends[-1] + LANES, ends[-1], 2 * padded(shape[-1])
        return Pyramid(np.column_stack([ends[:-1], sides]), *(scratch((n,), np.float32) for n in sizes))


@inline
def _row(sums: NDArray, z: int, y: int) -> int:
    """Return where a row of the frame begins, after its border."""
    return (((z + (len(sums) > 1)) * sums.shape[1] + y + 1) * sums.shape[2] + 1) * 2


@inline
def _pool_pixels(sums: NDArray, shape: tuple, pyramid: Pyramid) -> None:
    depth, height, width = shape
    levels, values, weights, line = pyramid
    at = 0
    for front in range(0, depth, BLOCK):
        for top in range(0, height, BLOCK):
            deep = min(BLOCK, depth - front)
            tall = min(BLOCK, height - top)
            clear(line)
            for z in range(front, front + deep):
                for y in range(top, top + tall):
                    for n in range(0, 2 * width, LANES):
                        increase(line, n, load_first(sums, _row(sums, z, y) + n, 2 * width - n))
            for j in range(levels[0, 3]):
                value = weight = ZERO
                for x in range(BLOCK):
                    pair = np.uintp(2 * (j * BLOCK + x))
                    value = value + line[pair]
                    weight = weight + line[pair + np.uintp(1)]
                share = np.float32(1) / np.float32(deep * tall * min(BLOCK, width - j * BLOCK))
                values[np.uintp(at)] = share * value
                weights[np.uintp(at)] = share * weight
                at = at + 1


@inline
def _pool_blocks(level: int, pyramid: Pyramid) -> None:
    levels, values, weights, _ = pyramid
    start, depth, height, width = levels[level]
    at = levels[level + 1, 0]
    for front in range(0, depth, BLOCK):
        for top in range(0, height, BLOCK):
            for left in range(0, width, BLOCK):
                value = weight = count = ZERO
                for z in range(front, min(front + BLOCK, depth)):
                    for y in range(top, min(top + BLOCK, height)):
                        for x in range(left, min(left + BLOCK, width)):
                            n = np.uintp(start + (z * height + y) * width + x)
                            value = value + values[n]
                            weight = weight + weights[n]
                            count = count + np.float32(1)
                values[at] = value / count
                weights[at] = weight / count
                at = at + 1


@inline
def _above(levels: NDArray, level: int, z: int, y: int) -> int:
    """Return where the blocks of this level begin that hold a row of the level below."""
    return levels[level, 0] + (z // BLOCK * levels[level, 2] + y // BLOCK) * levels[level, 3]


@inline
def _filled(value: Any, weight: Any, values: NDArray, above: int, x: int, gap: Any) -> Any:
    around = lookup(values, above + x // BLOCK, to_index(ramp(values) * (1 / BLOCK)), 1)
    return (value + around * gap) / (weight + gap)


@inline
def divide(sums: NDArray, gap: Any, pyramid: Pyramid, frame: NDArray) -> None:
    """Fill `frame` with the weighted means, in which a pixel's surroundings have the weight `gap`."""
    levels, values, weights, _ = pyramid
    _pool_pixels(sums, frame.shape, pyramid)
    for level in range(len(levels) - 1):
        _pool_blocks(level, pyramid)
    values[levels[-1, 0]] /= weights[levels[-1, 0]] + gap
    for level in range(len(levels) - 2, -1, -1):
        start, depth, height, width = levels[level]
        for row in range(depth * height):
            above = _above(levels, level + 1, row // height, row % height)
            for x in range(0, width, LANES):
                at = start + row * width + x
                count = width - x
                mean = _filled(load(values, at), load_first(weights, at, count), values, above, x, gap)
                store_first(values, at, count, mean)
    depth, height, width = frame.shape
    for z in range(depth):
        for y in range(height):
            start = _row(sums, z, y)
            above = _above(levels, 0, z, y)
            for x in range(0, width, LANES):
                a = load(sums, start + 2 * x)
                b = load(sums, start + 2 * x + LANES)
                mean = _filled(evens(a, b), odds(a, b), values, above, x, gap)
                store_first(frame, (z * height + y) * width + x, width - x, mean)


@inline
def pull_back(sums: NDArray, gap: Any, frame: NDArray, pull: NDArray) -> None:
    """Overwrite `sums` with the gradient in them, which is 0 on the border.

    `pull` is the gradient in the `frame` that `divide` made of the sums.
    """
    depth, height, width = frame.shape
    for z in range(depth):
        for y in range(height):
            start = _row(sums, z, y)
            for x in range(0, width, LANES):
                at = start + 2 * x
                own = (z * height + y) * width + x
                share = load_first(pull, own, width - x) / (
                    odds(load(sums, at), load(sums, at + LANES)) + gap
                )
                of_weight = -share * load_first(frame, own, width - x)
                store(sums, at, zip_low(share, of_weight))
                store(sums, at + LANES, zip_high(share, of_weight))
            line = sums[z + (len(sums) > 1), y + 1]
            line[0, 0] = line[0, 1] = line[width + 1, 0] = line[width + 1, 1] = ZERO
    sums[:, 0] = ZERO
    sums[:, -1] = ZERO
    if len(sums) > 1:
        sums[0] = ZERO
        sums[-1] = ZERO
