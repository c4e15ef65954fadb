"""Carry an object's pixels along a deformation field into frames, or take the gradient of that, in one pass.

The formulas are those of `methods/motion/render.py`. An image has one slice. The arrays are:

    pixels  `(2, *bordered, L + 2 LANES)`: the values with their ends repeated, and the weights
    nodes   `(T, *counts, channels, L)`: for each row of nodes and each column of pixels, the place in the
            bordered frame along each axis, and perhaps a factor on the value
    sums    `(T, *bordered, L + 2, 2)`: the weighted values that have landed on each pixel, and their weights

`pixels` and `nodes` have the columns in the order of `columns`. What fills a row up has weight 0.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.gaps import Pyramid, divide, pull_back
from mrlr_torch.kernels.cpu.lines import clear, increase
from mrlr_torch.kernels.cpu.runtime import inline, kernel, per_thread, scratch, shares, spread
from mrlr_torch.kernels.cpu.simd import (
    LANES,
    add_quads,
    clamp,
    floor,
    load,
    maximum,
    onwards,
    quads,
    ramp,
    splat,
    store,
    to_index,
    where,
)

ONE = np.float32(1)


class Layout(NamedTuple):
    """The tables and constants of a rendering, which stay the same from one call to the next.

    Attributes:
        shape: The shape of the object and of each frame. Its length is known when a kernel is compiled.
        cells: `(2, longest side)`, where each slice and each row lies among the nodes.
        order: The `columns`, with their left neighbours before them and their right ones after.
        sharpening: The factor on a deposit's variance times the second difference, which is taken off.
        gap: The weight of a pixel's surroundings.
    """

    shape: tuple[int, ...]
    cells: NDArray
    order: NDArray
    sharpening: np.float32
    gap: np.float32


def columns(width: int, margin: int = 0) -> NDArray:
    """Return an order of the columns in which the lanes of each vector lie far apart.

    Neighbouring columns in one vector would add to the same sums, and so wait for each other. In this order a
    column's neighbour is in the same lane of the next vector, with `margin` more vectors at each end.
    """
    count = -(-width // LANES)
    places = np.arange(-margin, count + margin)[:, None] + count * np.arange(LANES)
    return places.ravel().clip(0, width - 1).astype(np.uint32)


def bordered(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the slices and the rows of `pixels` and `sums`."""
    return shape[0] + 2 if len(shape) == 3 else 1, shape[-2] + 2


class Carrier:
    """The rendering kernels for one `Layout`, with each thread's workspace."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.room = per_thread(lambda: (Pyramid.over(layout.shape), scratch((LANES,), np.int32)))

    def lay_out(self, image: NDArray, solid: float, air: float, pixels: NDArray) -> None:
        """Fill `pixels`. A weight is the largest value nearby over `solid`, kept between `air` and 1."""
        _lay_out(self.layout, image, np.float32(1 / solid), np.float32(air), pixels)

    def carry(self, *arrays: NDArray) -> None:
        """Render the frames. The `arrays` are the inputs `pixels` and `nodes`, then `sums` and frames."""
        spread(
            lambda *ends: _carry(*ends, self.layout, *arrays, *self.room()),
            shares(len(arrays[2]), arrays[2].size),
        )

    def gather(self, *arrays: NDArray, of_image: NDArray) -> None:
        """Take the gradient of a rendering. `sums` is used up.

        The `arrays` are the four of `carry`, the gradient in the frames, and two outputs: the gradients in
        each frame's values and in its nodes. `of_image` gets the values' gradients, summed over the frames.
        """
        spread(
            lambda *ends: _gather(*ends, self.layout, *arrays, self.room()[1]),
            shares(len(arrays[2]), arrays[2].size),
        )
        _collect(self.layout, arrays[-2], of_image)


@inline
def _source(shape: tuple, k: int, i: int) -> tuple[int, int]:
    """Return the slice and the row of the object that a row of `pixels` holds."""
    return min(max(k - 1, 0), shape[0] - 1) if len(shape) == 3 else 0, min(max(i - 1, 0), shape[-2] - 1)


@kernel
def _lay_out(layout: Layout, image: NDArray, scale: Any, air: Any, pixels: NDArray) -> None:
    _, slices, rows, length = pixels.shape
    values = pixels[0]
    weights = pixels[1]
    order = layout.order
    is_3d = len(layout.shape) == 3
    firsts = ramp(values) * (length // LANES - 2)
    for k in range(slices):
        for i in range(rows):
            line = values[k, i]
            source = image[_source(layout.shape, k, i)]
            for n in range(length):
                line[n] = source[order[n]]
    for k in range(is_3d, slices - is_3d):
        for i in range(1, rows - 1):
            before = here = splat(0, values)
            for x in range(0, length, LANES):
                at = (k * rows + i) * length + x
                after = load(values, at)
                for z in range(-is_3d, is_3d + 1):
                    for y in range(-1, 2):
                        after = maximum(after, load(values, at + (z * rows + y) * length))
                if x > LANES:
                    weight = clamp(maximum(maximum(before, here), after) * scale, air, 1)
                    store(weights, at - LANES, where(firsts < layout.shape[-1] + 2 - x // LANES, weight, 0))
                before = here
                here = after


@kernel
def _collect(layout: Layout, of_values: NDArray, of_image: NDArray) -> None:
    """Apply the adjoint of laying out the values, and sum it over the frames."""
    count, slices, rows, length = of_values.shape
    order = layout.order
    of_image[:] = 0
    for k in range(slices):
        for i in range(rows):
            line = of_values[0, k, i]
            target = of_image[_source(layout.shape, k, i)]
            for t in range(1, count):
                for x in range(0, length, LANES):
                    increase(line, x, load(of_values, ((t * slices + k) * rows + i) * length + x))
            for n in range(length):
                target[order[n]] += line[n]


@inline
def _split(place: Any, count: int) -> tuple[int, Any]:
    low = max(min(int(place), count - 2), 0)
    return low, place - np.float32(low)


@inline
def _corners(nodes: NDArray, cells: NDArray, z: int, y: int) -> tuple:
    """Return where the four rows of one frame's nodes about a row of pixels begin, and their shares."""
    k, deep = _split(cells[0, z], nodes.shape[0])
    i, down = _split(cells[1, y], nodes.shape[1])
    row = nodes.shape[2] * nodes.shape[3]
    first = (k * nodes.shape[1] + i) * row
    layer = nodes.shape[1] * row
    shares = (ONE - deep) * (ONE - down), (ONE - deep) * down, deep * (ONE - down), deep * down
    return (first, first + row, first + layer, first + layer + row), shares


@inline
def _between(is_3d: bool, nodes: NDArray, corners: tuple, channel: int, x: int) -> Any:
    (a, b, c, d), (p, q, r, s) = corners
    at = channel * nodes.shape[3] + x
    value = load(nodes, a + at) * p + load(nodes, b + at) * q
    return value + load(nodes, c + at) * r + load(nodes, d + at) * s if is_3d else value


@inline
def _spread_between(is_3d: bool, nodes: NDArray, corners: tuple, channel: int, x: int, value: Any) -> None:
    """Apply the adjoint of `_between`."""
    starts, shares = corners
    for n in range(4 if is_3d else 2):
        increase(nodes, starts[n] + channel * nodes.shape[3] + x, value * shares[n])


@inline
def _landing(
    shape: tuple, nodes: NDArray, corners: tuple, x: int, sums: NDArray, offsets: NDArray
) -> tuple[tuple, Any, Any]:
    """Return some pixels' shares along z, y and x, the factor on their values, and whether they land inside.

    `offsets` gets where each lands in `sums`.
    """
    ndim = len(shape)
    zero = splat(0, nodes)
    is_3d = ndim == 3
    pz = _between(is_3d, nodes, corners, 0, x) if is_3d else zero
    py = _between(is_3d, nodes, corners, ndim - 2, x)
    px = _between(is_3d, nodes, corners, ndim - 1, x)
    inside = (py > 0) & (py < shape[-2] + 1) & (px > 0) & (px < shape[-1] + 1)
    if is_3d:
        inside = inside & (pz > 0) & (pz < shape[0] + 1)
    pz = where(inside, pz, zero)
    py = where(inside, py, zero)
    px = where(inside, px, zero)
    k = floor(pz)
    i = floor(py)
    j = floor(px)
    store(offsets, 0, (to_index(k * sums.shape[1] + i) * sums.shape[2] + to_index(j)) * 2)
    gain = _between(is_3d, nodes, corners, ndim, x) if nodes.shape[2] > ndim else splat(1, nodes)
    return (pz - k, py - i, px - j), gain, inside


@inline
def _steps(pixels: NDArray) -> tuple[int, int, int]:
    """Return how far a pixel's neighbours along z, y and x lie in `pixels`."""
    return pixels.shape[2] * pixels.shape[3], pixels.shape[3], LANES


@inline
def _sharpened(layout: Layout, pixels: NDArray, at: int, parts: tuple) -> Any:
    value = sharp = load(pixels, at)
    for axis in range(3 - len(layout.shape), 3):
        step = _steps(pixels)[axis]
        part = parts[axis]
        bend = load(pixels, at - step) + load(pixels, at + step) - value - value
        sharp += part * (part - 1) * layout.sharpening * bend
    return sharp


@inline
def _spread_sharpened(
    layout: Layout, target: NDArray, at: int, steps: tuple, parts: tuple, pull: Any
) -> None:
    """Apply the adjoint of `_sharpened`."""
    own = pull
    for axis in range(3 - len(layout.shape), 3):
        beside = parts[axis] * (parts[axis] - 1) * layout.sharpening * pull
        increase(target, at - steps[axis], beside)
        increase(target, at + steps[axis], beside)
        own = own - beside - beside
    increase(target, at, own)


@inline
def _add(sums: NDArray, start: int, offsets: NDArray, share: Any, right: Any, value: Any) -> None:
    second = share * right
    first = share - second
    add_quads(onwards(sums, start), offsets, (first * value, first, second * value, second))


@kernel
def _carry(
    begin: int,
    end: int,
    layout: Layout,
    pixels: NDArray,
    nodes: NDArray,
    sums: NDArray,
    frames: NDArray,
    pyramid: Pyramid,
    offsets: NDArray,
) -> None:
    is_3d = len(layout.shape) == 3
    _, depth, height, _ = frames.shape
    weights = pixels[1]
    row = 2 * sums.shape[3]
    layer = sums[0, 0].size
    per_slice, per_row, _ = _steps(pixels)
    for t in range(begin, end):
        own = sums[t]
        field = nodes[t]
        own.reshape(-1)[:] = 0
        for z in range(depth):
            for y in range(height):
                corners = _corners(field, layout.cells, z, y)
                for x in range(0, field.shape[3], LANES):
                    at = (z + is_3d) * per_slice + (y + 1) * per_row + x + LANES
                    parts, gain, inside = _landing(layout.shape, field, corners, x, own, offsets)
                    value = gain * _sharpened(layout, pixels, at, parts)
                    weight = where(inside, load(weights, at), 0)
                    (deep, down, right) = parts
                    behind = weight * deep
                    front = weight - behind
                    _add(own, 0, offsets, front - front * down, right, value)
                    _add(own, row, offsets, front * down, right, value)
                    if is_3d:
                        _add(own, layer, offsets, behind - behind * down, right, value)
                        _add(own, layer + row, offsets, behind * down, right, value)
        divide(own, layout.gap, pyramid, frames[t])


@inline
def _edge(sums: NDArray, start: int, offsets: NDArray, right: Any, value: Any) -> tuple[Any, Any, Any]:
    """Return the pull on a value between two pixels, its share of the objective, and that share's slope."""
    a, of_weight, b, of_next = quads(onwards(sums, start), offsets)
    first = a * value + of_weight
    second = b * value + of_next
    return a + right * (b - a), first + right * (second - first), second - first


@inline
def _face(
    sums: NDArray, start: int, offsets: NDArray, down: Any, right: Any, value: Any
) -> tuple[Any, Any, Any, Any]:
    """Return what `_edge` does, between four pixels, with the slopes along y and x."""
    p, s, dx = _edge(sums, start, offsets, right, value)
    q, t, ex = _edge(sums, start + 2 * sums.shape[2], offsets, right, value)
    return p + down * (q - p), s + down * (t - s), t - s, dx + down * (ex - dx)


@kernel
def _gather(
    begin: int,
    end: int,
    layout: Layout,
    pixels: NDArray,
    nodes: NDArray,
    sums: NDArray,
    frames: NDArray,
    pulls: NDArray,
    of_values: NDArray,
    of_nodes: NDArray,
    offsets: NDArray,
) -> None:
    ndim = len(layout.shape)
    _, depth, height, _ = frames.shape
    weights = pixels[1]
    steps = _steps(pixels)
    is_3d = ndim == 3
    layer = sums[0, 0].size
    for t in range(begin, end):
        own = sums[t]
        field = nodes[t]
        of_own = of_values[t]
        of_field = of_nodes[t]
        pull_back(own, layout.gap, frames[t], pulls[t])
        clear(of_own)
        clear(of_field)
        for z in range(depth):
            for y in range(height):
                corners = _corners(field, layout.cells, z, y)
                for x in range(0, field.shape[3], LANES):
                    at = (z + is_3d) * steps[0] + (y + 1) * steps[1] + x + LANES
                    parts, gain, inside = _landing(layout.shape, field, corners, x, own, offsets)
                    value = _sharpened(layout, pixels, at, parts)
                    weight = where(inside, load(weights, at), 0)
                    (deep, down, right) = parts
                    pull, share, dy, dx = _face(own, 0, offsets, down, right, value * gain)
                    if is_3d:
                        behind = _face(own, layer, offsets, down, right, value * gain)
                        pull += deep * (behind[0] - pull)
                        dy = dy + deep * (behind[2] - dy)
                        dx = dx + deep * (behind[3] - dx)
                        _spread_between(is_3d, of_field, corners, 0, x, weight * (behind[1] - share))
                    _spread_between(is_3d, of_field, corners, ndim - 2, x, weight * dy)
                    _spread_between(is_3d, of_field, corners, ndim - 1, x, weight * dx)
                    if field.shape[2] > ndim:
                        _spread_between(is_3d, of_field, corners, ndim, x, weight * pull * value)
                    _spread_sharpened(layout, of_own, at, steps, parts, weight * pull * gain)
