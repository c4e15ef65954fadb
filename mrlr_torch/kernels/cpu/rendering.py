"""An object's pixels carried along paths into frames, and the gradient of that, each in one pass.

The formulas are those of `methods/motion/render.py`. An image has one slice. The arrays are:

    pixels  `(2 + ndim, D, H, W)`: the weight, the value, and its second difference along each axis
    nodes   `(T, *counts, 4)`: the place in the bordered frame along z, y and x, and a factor on the value
    cells   `(3, longest side)`: where each pixel lies among the nodes of each axis
    sums    `(T, *bordered, 2)`: the weighted values that have landed on each pixel, and their weights
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.runtime import inline, kernel, spread

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)

PARTS = 8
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
        _rooms(len(nodes), pixels, nodes),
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
        _rooms(PARTS, pixels, nodes),
    )
    return of_pixels, of_nodes.sum(0)


def _rooms(tasks: int, pixels: NDArray, nodes: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return each task's `line`, `work` and `at`."""
    width = pixels.shape[-1]
    return (
        np.empty((tasks, *nodes.shape[3:]), "f4"),
        np.empty((tasks, 7, width), "f4"),
        np.empty((tasks, width), "u4"),
    )


@inline
def _split(place: Any, count: int) -> tuple[int, Any]:
    low = max(min(int(place), count - 2), 0)
    return low, place - np.float32(low)


@inline
def _row(nodes: NDArray, cells: NDArray, z: int, y: int, line: NDArray, adjoint: bool) -> None:
    """Interpolate a row of nodes into `line`, or add its gradient to theirs."""
    (k, deep), (i, down) = _split(cells[0, z], nodes.shape[0]), _split(cells[1, y], nodes.shape[1])
    flat = line.reshape(-1)
    if not adjoint:
        flat[:] = ZERO
    for a in range(min(2, nodes.shape[0])):
        for b in range(2):
            share, own = (
                (deep if a else ONE - deep) * (down if b else ONE - down),
                nodes[k + a, i + b].reshape(-1),
            )
            for n in range(len(flat)):
                if adjoint:
                    own[n] += share * flat[n]
                else:
                    flat[n] += share * own[n]


@inline
def _lay_out(
    solid: bool,
    pixels: NDArray,
    z: int,
    y: int,
    line: NDArray,
    cells: NDArray,
    shape: tuple,
    work: NDArray,
    at: NDArray,
) -> None:
    """Fill `work` with a row's shares along z, y and x, its factor, its value and its weight.

    `at` gets the place of each pixel's first neighbour in the flat `sums`. Those outside have weight 0.
    """
    width, (depth, rows, columns) = pixels.shape[3], shape
    for x in range(width):
        j, right = _split(cells[2, x], len(line))
        for c in range(4):
            work[c, x] = line[j, c] + right * (line[j + 1, c] - line[j, c])
    weights, values, bends = pixels[0, z, y], pixels[1, z, y], pixels[2:, z, y]
    for x in range(width):
        pz, py, px = work[0, x] if solid else ZERO, work[1, x], work[2, x]
        inside = (
            (py >= 0)
            & (py < rows - 1)
            & (px >= 0)
            & (px < columns - 1)
            & (pz >= 0)
            & (pz < max(depth - 1, 1))
        )
        pz, py, px = pz if inside else ZERO, py if inside else ZERO, px if inside else ZERO
        k, i, j = np.int32(pz), np.int32(py), np.int32(px)
        deep, down, right = pz - np.float32(k), py - np.float32(i), px - np.float32(j)
        blur = (
            down * (down - ONE) * bends[1 if solid else 0, x]
            + right * (right - ONE) * bends[2 if solid else 1, x]
        )
        blur += deep * (deep - ONE) * bends[0, x]
        work[0, x], work[1, x], work[2, x] = deep, down, right
        work[4, x], work[5, x] = values[x] + HALF * blur, weights[x] if inside else ZERO
        at[x] = 2 * ((k * np.int32(rows) + i) * np.int32(columns) + j)


@inline
def _add(flat: NDArray, at: Any, share: Any, right: Any, value: Any) -> None:
    second = share * right
    first = share - second
    flat[at] += first * value
    flat[at + np.uint64(1)] += first
    flat[at + np.uint64(2)] += second * value
    flat[at + np.uint64(3)] += second


@inline
def _carry_rows(
    solid: bool, pixels: NDArray, nodes: NDArray, cells: NDArray, sums: NDArray, room: tuple
) -> None:
    _, depth, height, width = pixels.shape
    line, work, at = room
    flat, row, layer = sums.reshape(-1), np.uint64(2 * sums.shape[2]), np.uint64(sums[0].size)
    for z in range(depth):
        for y in range(height):
            _row(nodes, cells, z, y, line, False)
            _lay_out(solid, pixels, z, y, line, cells, sums.shape[:3], work, at)
            for x in range(width):
                first, down, right, value = np.uint64(at[x]), work[1, x], work[2, x], work[3, x] * work[4, x]
                behind = work[5, x] * work[0, x]
                front = work[5, x] - behind
                _add(flat, first, front - front * down, right, value)
                _add(flat, first + row, front * down, right, value)
                if solid:
                    _add(flat, first + layer, behind - behind * down, right, value)
                    _add(flat, first + layer + row, behind * down, right, value)


@kernel
def _carry(
    t: int,
    pixels: NDArray,
    nodes: NDArray,
    cells: NDArray,
    sums: NDArray,
    blocks: NDArray,
    side: int,
    rooms: tuple,
) -> None:
    room = rooms[0][t], rooms[1][t], rooms[2][t]
    own, (_, depth, height, width), solid = sums[t], pixels.shape, len(pixels) == 5
    own[:] = ZERO
    if solid:  # constants, for the compiler to fold
        _carry_rows(True, pixels, nodes[t], cells, own, room)
    else:
        _carry_rows(False, pixels, nodes[t], cells, own, room)
    total = room[1].reshape(-1)
    for k in range(blocks.shape[2]):
        for i in range(blocks.shape[3]):
            total[:], count = ZERO, 0
            for z in range(k * side, min(k * side + side, depth)):
                for y in range(i * side, min(i * side + side, height)):
                    values, count = own[z + solid, y + 1].reshape(-1), count + 1
                    for n in range(2 * width):
                        total[n] += values[n + 2]
            for j in range(blocks.shape[4]):
                last = min(j * side + side, width)
                for c in range(2):
                    blocks[t, c, k, i, j] = total[2 * j * side + c : 2 * last : 2].sum() / (
                        count * (last - j * side)
                    )


@kernel
def _divide(t: int, sums: NDArray, around: NDArray, side: int, gap: Any, frames: NDArray) -> None:
    _, depth, height, width = frames.shape
    solid = sums.shape[1] > 1
    for z in range(depth):
        for y in range(height):
            filling = around[t, z // side, y // side]
            own, out = sums[t, z + solid, y + 1].reshape(-1), frames[t, z, y]
            for x in range(width):
                out[x] = (own[2 * x + 2] + gap * filling[x]) / (own[2 * x + 3] + gap)


@kernel
def _pulls(t: int, sums: NDArray, gap: Any, frames: NDArray, pull: NDArray) -> None:
    """Turn `sums` into the gradient in them, which is 0 on the border."""
    (_, depth, height, width), own, solid = frames.shape, sums[t], sums.shape[1] > 1
    for z in range(depth):
        for y in range(height):
            line, means, pulls = own[z + solid, y + 1].reshape(-1), frames[t, z, y], pull[t, z, y]
            line[0] = line[1] = line[-2] = line[-1] = ZERO
            for x in range(width):
                share = pulls[x] / (line[2 * x + 3] + gap)
                line[2 * x + 2], line[2 * x + 3] = share, -share * means[x]
    own[:, 0], own[:, -1] = ZERO, ZERO
    if solid:
        own[0], own[-1] = ZERO, ZERO


@inline
def _edge(flat: NDArray, at: Any, right: Any, value: Any) -> tuple[Any, Any, Any]:
    """Return the pull on a value between two pixels, its share of the objective, and that share's slope."""
    a, b = flat[at], flat[at + np.uint64(2)]
    first, second = a * value + flat[at + np.uint64(1)], b * value + flat[at + np.uint64(3)]
    return a + right * (b - a), first + right * (second - first), second - first


@inline
def _face(flat: NDArray, at: Any, row: Any, down: Any, right: Any, value: Any) -> tuple[Any, Any, Any, Any]:
    """Return the same between four pixels, with the slopes along y and x."""
    (p, s, dx), (q, t, ex) = _edge(flat, at, right, value), _edge(flat, at + row, right, value)
    return p + down * (q - p), s + down * (t - s), t - s, dx + down * (ex - dx)


@inline
def _gather_rows(
    solid: bool,
    rows: range,
    pixels: NDArray,
    nodes: NDArray,
    cells: NDArray,
    sums: NDArray,
    of_pixels: NDArray,
    of_nodes: NDArray,
    room: tuple,
) -> None:
    _, _, height, width = pixels.shape
    line, work, at = room
    flat, row, layer = sums.reshape(-1), np.uint64(2 * sums.shape[2]), np.uint64(sums[0].size)
    pulls = work[6]
    for number in rows:
        z, y = divmod(number, height)
        _row(nodes, cells, z, y, line, False)
        _lay_out(solid, pixels, z, y, line, cells, sums.shape[:3], work, at)
        line[:] = ZERO
        for x in range(width):
            first, down, right, value = np.uint64(at[x]), work[1, x], work[2, x], work[3, x] * work[4, x]
            (pull, share, dy, dx), dz, weight = _face(flat, first, row, down, right, value), ZERO, work[5, x]
            if solid:
                deep, behind = work[0, x], _face(flat, first + layer, row, down, right, value)
                pull, dz = pull + deep * (behind[0] - pull), behind[1] - share
                dy, dx = dy + deep * (behind[2] - dy), dx + deep * (behind[3] - dx)
            pulls[x] = weight * pull * work[3, x]
            j, further = _split(cells[2, x], len(line))
            second = weight * further
            for c, slope in enumerate((dz, dy, dx, pull * work[4, x])):
                line[j, c] += (weight - second) * slope
                line[j + 1, c] += second * slope
        _row(of_nodes, cells, z, y, line, True)
        of_values = of_pixels[1, z, y]
        for x in range(width):
            of_values[x] += pulls[x]
        for axis in range(0 if solid else 1, 3):
            of_bends, parts = of_pixels[axis + (2 if solid else 1), z, y], work[axis]
            for x in range(width):
                of_bends[x] += HALF * parts[x] * (parts[x] - ONE) * pulls[x]


@kernel
def _gather(
    part: int,
    pixels: NDArray,
    nodes: NDArray,
    cells: NDArray,
    sums: NDArray,
    of_pixels: NDArray,
    of_nodes: NDArray,
    rooms: tuple,
) -> None:
    room = rooms[0][part], rooms[1][part], rooms[2][part]
    count = pixels.shape[1] * pixels.shape[2]
    rows = range(part * count // PARTS, (part + 1) * count // PARTS)
    for t in range(len(nodes)):
        if len(pixels) == 5:
            _gather_rows(True, rows, pixels, nodes[t], cells, sums[t], of_pixels, of_nodes[part, t], room)
        else:
            _gather_rows(False, rows, pixels, nodes[t], cells, sums[t], of_pixels, of_nodes[part, t], room)
