"""An object's pixels carried along paths into frames, and the gradient of that, each in one pass.

The formulas are those of `methods/motion/render.py`. An image has one slice. The arrays are:

    pixels  `(2 + ndim, D, H, L)`: the weight, the value, and its second difference along each axis
    nodes   `(T, *counts, 4, L)`: for each row of nodes and each column of pixels, the place in the bordered
            frame along z, y and x, and a factor on the value
    cells   `(2, longest side)`: where each slice and each row lies among the nodes
    sums    `(T, *bordered, 2)`: the weighted values that have landed on each pixel, and their weights

The last axis has the columns in the order of `columns`. What fills it up has weight 0.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.runtime import inline, kernel, scratch, spread
from mrlr_torch.kernels.cpu.simd import (
    LANES,
    add_quads,
    floor,
    load,
    onwards,
    quads,
    splat,
    store,
    to_index,
    where,
)

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)

PARTS = 4
"""The gradient is gathered in this many parts of the object, whatever the number of threads."""


def carry(pixels: NDArray, nodes: NDArray, cells: NDArray, sums: NDArray, blocks: NDArray, side: int) -> None:
    """Fill `sums`, and `blocks` `(T, 2, ...)` with their means over blocks of this side."""
    spread(
        _carry,
        [(t,) for t in range(len(nodes))],
        pixels,
        nodes,
        cells,
        sums,
        blocks,
        side,
        np.empty((len(nodes), 2 * sums.shape[3]), np.float32),
        scratch((len(nodes), LANES), np.int32),
    )


def divide(sums: NDArray, around: NDArray, side: int, gap: float, frames: NDArray) -> None:
    """Fill `frames` with the weighted means, in which each block's value of `around` has the weight `gap`."""
    spread(
        _divide,
        [(t,) for t in range(len(sums))],
        sums,
        around.repeat(side, -1),
        side,
        np.float32(gap),
        frames,
    )


def gather(
    pixels: NDArray, nodes: NDArray, cells: NDArray, sums: NDArray, gap: float, frames: NDArray, pull: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the gradients in `pixels` and `nodes` for the `pull` on the frames. It uses `sums` up."""
    spread(_pulls, [(t,) for t in range(len(sums))], sums, np.float32(gap), frames, pull)
    of_pixels, of_nodes = np.zeros_like(pixels), np.zeros((PARTS, *nodes.shape), np.float32)
    spread(
        _gather,
        [(part,) for part in range(PARTS)],
        pixels,
        nodes,
        cells,
        sums,
        of_pixels,
        of_nodes,
        scratch((PARTS, LANES), np.int32),
    )
    return of_pixels, of_nodes.sum(0)


def columns(width: int) -> NDArray:
    """Return the columns in whole vectors whose lanes lie far apart, as neighbours would wait in turn."""
    return np.arange(-(-width // LANES) * LANES).reshape(LANES, -1).T.ravel()


@inline
def _split(place: Any, count: int) -> tuple[int, Any]:
    low = max(min(int(place), count - 2), 0)
    return low, place - np.float32(low)


@inline
def _corners(nodes: NDArray, cells: NDArray, z: int, y: int) -> tuple:
    """Return where the four rows of one frame's nodes about a row of pixels begin, and their shares."""
    (k, deep), (i, down) = _split(cells[0, z], nodes.shape[0]), _split(cells[1, y], nodes.shape[1])
    row = 4 * nodes.shape[3]
    first, layer = (k * nodes.shape[1] + i) * row, nodes.shape[1] * row * (nodes.shape[0] > 1)
    shares = (ONE - deep) * (ONE - down), (ONE - deep) * down, deep * (ONE - down), deep * down
    return (first, first + row, first + layer, first + layer + row), shares


@inline
def _between(solid: bool, nodes: NDArray, corners: tuple, at: int) -> Any:
    (a, b, c, d), (p, q, r, s) = corners
    value = load(nodes, a + at) * p + load(nodes, b + at) * q
    return value + load(nodes, c + at) * r + load(nodes, d + at) * s if solid else value


@inline
def _spread_between(solid: bool, nodes: NDArray, corners: tuple, at: int, value: Any) -> None:
    """This is the adjoint of `_between`."""
    starts, shares = corners
    for n in range(4 if solid else 2):
        store(nodes, starts[n] + at, load(nodes, starts[n] + at) + value * shares[n])


@inline
def _landing(
    solid: bool,
    pixels: NDArray,
    at: int,
    nodes: NDArray,
    corners: tuple,
    x: int,
    sums: NDArray,
    offsets: NDArray,
) -> tuple:
    """Return some pixels' shares along z, y and x, their factor, sharpened value and weight.

    `offsets` gets where each lands in `sums`. What lands outside has weight 0.
    """
    (depth, rows, width, _), length, size = sums.shape, pixels.shape[3], pixels[0].size
    zero = splat(0, pixels)
    pz = _between(solid, nodes, corners, x) if solid else zero
    py, px = _between(solid, nodes, corners, length + x), _between(solid, nodes, corners, 2 * length + x)
    inside = (py > 0) & (py < rows - 1) & (px > 0) & (px < width - 1)
    if solid:
        inside = inside & (pz > 0) & (pz < depth - 1)
    pz, py, px = where(inside, pz, zero), where(inside, py, zero), where(inside, px, zero)
    k, i, j = floor(pz), floor(py), floor(px)
    store(offsets, 0, (to_index(k * rows + i) * width + to_index(j)) * 2)
    deep, down, right, last = pz - k, py - i, px - j, at + (len(pixels) - 1) * size
    blur = down * (down - 1) * load(pixels, last - size) + right * (right - 1) * load(pixels, last)
    if solid:
        blur += deep * (deep - 1) * load(pixels, last - 2 * size)
    gain, weight = _between(solid, nodes, corners, 3 * length + x), where(inside, load(pixels, at), zero)
    return deep, down, right, gain, load(pixels, at + size) + blur * HALF, weight


@inline
def _add(sums: NDArray, start: int, offsets: NDArray, share: Any, right: Any, value: Any) -> None:
    second = share * right
    first = share - second
    add_quads(onwards(sums, start), offsets, (first * value, first, second * value, second))


@inline
def _carry_rows(
    solid: bool, pixels: NDArray, nodes: NDArray, cells: NDArray, sums: NDArray, offsets: NDArray
) -> None:
    (_, depth, height, length), row, layer = pixels.shape, 2 * sums.shape[2], sums[0].size
    for z in range(depth):
        for y in range(height):
            corners, start = _corners(nodes, cells, z, y), (z * height + y) * length
            for x in range(0, length, LANES):
                deep, down, right, gain, value, weight = _landing(
                    solid, pixels, start + x, nodes, corners, x, sums, offsets
                )
                value, behind = value * gain, weight * deep
                front = weight - behind
                _add(sums, 0, offsets, front - front * down, right, value)
                _add(sums, row, offsets, front * down, right, value)
                if solid:
                    _add(sums, layer, offsets, behind - behind * down, right, value)
                    _add(sums, layer + row, offsets, behind * down, right, value)


@kernel
def _carry(
    t: int,
    pixels: NDArray,
    nodes: NDArray,
    cells: NDArray,
    sums: NDArray,
    blocks: NDArray,
    side: int,
    totals: NDArray,
    offsets: NDArray,
) -> None:
    own, total, (_, depth, height, _), width, solid = (
        sums[t],
        totals[t],
        pixels.shape,
        sums.shape[3] - 2,
        len(pixels) == 5,
    )
    flat = own.reshape(-1)
    for n in range(len(flat)):
        flat[n] = ZERO
    if solid:  # constants, for the compiler to fold
        _carry_rows(True, pixels, nodes[t], cells, own, offsets[t])
    else:
        _carry_rows(False, pixels, nodes[t], cells, own, offsets[t])
    for k in range(blocks.shape[2]):
        for i in range(blocks.shape[3]):
            total[:], count = ZERO, 0
            for z in range(k * side, min(k * side + side, depth)):
                for y in range(i * side, min(i * side + side, height)):
                    values, count = own[z + solid, y + 1].reshape(-1), count + 1
                    for n in range(2 * width):
                        total[n] += values[np.uint64(n + 2)]
            for j in range(blocks.shape[4]):
                last = min(j * side + side, width)
                value = weight = ZERO
                for x in range(j * side, last):
                    value, weight = value + total[np.uint64(2 * x)], weight + total[np.uint64(2 * x + 1)]
                share = ONE / np.float32(count * (last - j * side))
                blocks[t, 0, k, i, j], blocks[t, 1, k, i, j] = share * value, share * weight


@kernel
def _divide(t: int, sums: NDArray, around: NDArray, side: int, gap: Any, frames: NDArray) -> None:
    _, depth, height, width = frames.shape
    solid = sums.shape[1] > 1
    for z in range(depth):
        for y in range(height):
            filling = around[t, z // side, y // side]
            own, out = sums[t, z + solid, y + 1].reshape(-1), frames[t, z, y]
            for x in range(width):
                out[x] = (own[np.uint64(2 * x + 2)] + gap * filling[x]) / (own[np.uint64(2 * x + 3)] + gap)


@kernel
def _pulls(t: int, sums: NDArray, gap: Any, frames: NDArray, pull: NDArray) -> None:
    """Turn `sums` into the gradient in them, which is 0 on the border."""
    (_, depth, height, width), own, solid = frames.shape, sums[t], sums.shape[1] > 1
    for z in range(depth):
        for y in range(height):
            line, means, pulls = own[z + solid, y + 1].reshape(-1), frames[t, z, y], pull[t, z, y]
            line[0] = line[1] = line[-2] = line[-1] = ZERO
            for x in range(width):
                share = pulls[x] / (line[np.uint64(2 * x + 3)] + gap)
                line[np.uint64(2 * x + 2)], line[np.uint64(2 * x + 3)] = share, -share * means[x]
    own[:, 0], own[:, -1] = ZERO, ZERO
    if solid:
        own[0], own[-1] = ZERO, ZERO


@inline
def _edge(sums: NDArray, start: int, offsets: NDArray, right: Any, value: Any) -> tuple[Any, Any, Any]:
    """Return the pull on a value between two pixels, its share of the objective, and that share's slope."""
    a, of_weight, b, of_next = quads(onwards(sums, start), offsets)
    first, second = a * value + of_weight, b * value + of_next
    return a + right * (b - a), first + right * (second - first), second - first


@inline
def _face(
    sums: NDArray, start: int, offsets: NDArray, down: Any, right: Any, value: Any
) -> tuple[Any, Any, Any, Any]:
    """Return the same between four pixels, with the slopes along y and x."""
    p, s, dx = _edge(sums, start, offsets, right, value)
    q, t, ex = _edge(sums, start + 2 * sums.shape[2], offsets, right, value)
    return p + down * (q - p), s + down * (t - s), t - s, dx + down * (ex - dx)


@inline
def _increase(array: NDArray, at: int, value: Any) -> None:
    store(array, at, load(array, at) + value)


@inline
def _gather_row(
    solid: bool,
    number: int,
    pixels: NDArray,
    nodes: NDArray,
    cells: NDArray,
    sums: NDArray,
    of_pixels: NDArray,
    of_nodes: NDArray,
    offsets: NDArray,
) -> None:
    (channels, _, height, length), size = pixels.shape, pixels[0].size
    corners = _corners(nodes, cells, number // height, number % height)
    for x in range(0, length, LANES):
        at = number * length + x
        deep, down, right, gain, value, weight = _landing(solid, pixels, at, nodes, corners, x, sums, offsets)
        pull, share, dy, dx = _face(sums, 0, offsets, down, right, value * gain)
        if solid:
            behind = _face(sums, sums[0].size, offsets, down, right, value * gain)
            pull, dy, dx = (
                pull + deep * (behind[0] - pull),
                dy + deep * (behind[2] - dy),
                dx + deep * (behind[3] - dx),
            )
            _spread_between(solid, of_nodes, corners, x, weight * (behind[1] - share))
        _spread_between(solid, of_nodes, corners, length + x, weight * dy)
        _spread_between(solid, of_nodes, corners, 2 * length + x, weight * dx)
        _spread_between(solid, of_nodes, corners, 3 * length + x, weight * pull * value)
        pull, last = weight * pull * gain, at + (channels - 1) * size
        _increase(of_pixels, at + size, pull)
        _increase(of_pixels, last, right * (right - 1) * pull * HALF)
        _increase(of_pixels, last - size, down * (down - 1) * pull * HALF)
        if solid:
            _increase(of_pixels, last - 2 * size, deep * (deep - 1) * pull * HALF)


@kernel
def _gather(
    part: int,
    pixels: NDArray,
    nodes: NDArray,
    cells: NDArray,
    sums: NDArray,
    of_pixels: NDArray,
    of_nodes: NDArray,
    offsets: NDArray,
) -> None:
    count, own = pixels.shape[1] * pixels.shape[2], offsets[part]
    for number in range(part * count // PARTS, (part + 1) * count // PARTS):
        for t in range(len(nodes)):
            if len(pixels) == 5:
                _gather_row(True, number, pixels, nodes[t], cells, sums[t], of_pixels, of_nodes[part, t], own)
            else:
                _gather_row(
                    False, number, pixels, nodes[t], cells, sums[t], of_pixels, of_nodes[part, t], own
                )
