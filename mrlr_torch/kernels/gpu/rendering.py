"""Carry an object's pixels along a deformation field into frames, or take the gradient of that.

The formulas are those of `methods/motion/render.py`. One kernel deposits each pixel's weighted value and its
weight where it lands. It adds whole numbers, as `sampling` does, so its results repeat. Others take the means
of those sums over ever larger blocks, which fill the gaps, and divide. Axes are counted from the last.
"""

import math
from typing import NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from mrlr_torch.kernels import gaps
from mrlr_torch.kernels.gpu.runtime import (
    ALL_REGISTERS,
    TINY,
    WARP,
    Block,
    cdiv,
    clamp,
    inline,
    kernel,
    launch,
    locate,
)

WARPS = 4
LANES = tl.constexpr(WARP * WARPS)
BLOCK = tl.constexpr(gaps.BLOCK)

LEVEL_FIELDS = tl.constexpr(5)
"""A level of blocks has its first cell, its width, height and depth, and the side of a cell in pixels."""

WHOLE = tl.constexpr(2.0**62)
"""The integer that a sum would reach if all pixels landed on one. The sums are scaled to fit it."""

MOST_GAIN = tl.constexpr(16.0)
"""A bound on the factor by which a value grows: sharpening gives up to 2.5, and squeezing up to 4."""


class Numbers(NamedTuple):
    """The constants of the formulas, in the order in which the kernels read them.

    Attributes:
        per_pixel: A displacement of 1 is this many pixels.
        sharpening: The factor on a deposit's variance times the second difference, which is taken off.
        solid: The share of the object's largest value from which a pixel has the full weight.
        air: The least weight of a pixel.
        gap: The weight of a pixel's surroundings.
    """

    per_pixel: float
    sharpening: float
    solid: float
    air: float
    gap: float


class Carrier:
    """The kernels for objects of one shape. `to_pixels` has each axis's matrix from nodes to pixels."""

    def __init__(self, to_pixels: list[Tensor], numbers: Numbers) -> None:
        like = to_pixels[0]
        self.shape = tuple(len(matrix) for matrix in to_pixels)
        self.sizes = (*self.shape[::-1], 1)[:3]
        self.counts = (*(matrix.shape[1] for matrix in to_pixels[::-1]), 1)[:3]
        self.numbers = like.new_tensor(numbers)
        self.among_nodes = like.new_zeros(max(self.shape), len(self.shape))
        for axis, matrix in enumerate(to_pixels[::-1]):
            self.among_nodes[: len(matrix), axis] = (matrix * torch.arange(matrix.shape[1]).to(like)).sum(1)

        self.levels = [(0, *self.sizes, 1)]
        while max(sides := self.levels[-1][1:4]) > 1:
            first = self.levels[-1][0]
            side = self.levels[-1][4]
            coarser = (cdiv(n, gaps.BLOCK) for n in sides)
            self.levels.append((first + math.prod(sides), *coarser, side * gaps.BLOCK))
        self.cells = self.levels[-1][0] + 1
        self.table = torch.tensor(self.levels, device=like.device)
        self.programs = cdiv(math.prod(self.shape), LANES.value)

    def carry(self, image: Tensor, nodes: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Return the frames, and what `pull_back` needs besides.

        `nodes` is `(T, channels, *counts)`: the displacement along each axis, and any factor on the value.
        """
        count = nodes.shape[0]
        extremes = torch.aminmax(image)
        sums = image.new_zeros((count, 2, self.cells), dtype=torch.int64)
        frames = image.new_empty((count, *self.shape))
        inverses = torch.empty_like(frames)
        self._sweep(_deposit, image, nodes, *extremes, sums, self.cells)
        for finer, coarser in zip(self.levels, self.levels[1:], strict=False):
            programs = 2 * count * cdiv(math.prod(coarser[1:4]), LANES.value)
            launch(_pool, programs, sums, self.cells, *finer[:4], coarser[0], warps=WARPS)
        tables = self.numbers, self.table, len(self.levels), self.cells, *self.sizes
        launch(_divide, count * self.programs, sums, *extremes, frames, inverses, *tables, warps=WARPS)
        return frames, (extremes.max, inverses)

    def pull_back(
        self, image: Tensor, nodes: Tensor, frames: Tensor, kept: tuple[Tensor, ...], pull: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the gradients of Σ pull · frames in the image, and in the nodes' channels at each pixel."""
        count, channels = nodes.shape[:2]
        ndim = len(self.shape)
        top, inverses = kept
        of_channels = image.new_empty((count, channels, *self.shape))
        of_terms = image.new_empty((count, 1 + ndim, *self.shape))
        of_image = torch.empty_like(image)
        self._sweep(_pull_back, image, nodes, top, frames, inverses, pull, of_channels, of_terms)
        launch(_unsharpen, self.programs, of_terms, of_image, count, *self.sizes, ndim, warps=WARPS)
        return of_image, of_channels

    def _sweep(self, function: object, image: Tensor, nodes: Tensor, *others: Tensor | int) -> None:
        count, channels = nodes.shape[:2]
        layout = self.among_nodes, self.numbers, channels, *self.sizes, *self.counts, len(self.shape)
        launch(
            function,
            count * self.programs,
            image,
            nodes,
            *others,
            *layout,
            warps=WARPS,
            registers=ALL_REGISTERS,
        )


@inline
def _own_pixel(sizes: Block) -> Block:
    """Return this thread's frame, its pixel, that pixel's index along each axis, and whether it exists."""
    pixels = sizes[0].to(tl.int64) * sizes[1] * sizes[2]
    t, _, block = locate(1, tl.cdiv(pixels, LANES))
    lane = block * LANES + tl.arange(0, LANES)
    pixel = tl.minimum(lane, pixels - 1)
    line = pixel // sizes[0]
    index = (pixel % sizes[0]).to(tl.int32), (line % sizes[1]).to(tl.int32), (line // sizes[1]).to(tl.int32)
    return t, pixel, index, lane < pixels


@inline
def _strides(sizes: Block) -> Block:
    """Return the step to the next pixel along each axis, and that to the next image."""
    plane = sizes[0].to(tl.int64) * sizes[1]
    return 1, sizes[0], plane, plane * sizes[2]


@inline
def _neighbour(index: Block, sizes: Block, axis: tl.constexpr, side: Block) -> Block:
    """Return the offset of the pixel on one side along an axis. The ends are repeated."""
    return (clamp(index[axis] + side, 0, sizes[axis] - 1) - index[axis]) * _strides(sizes)[axis]


@inline
def _corner(lows: Block, shares: Block, sizes: Block, corner: tl.constexpr) -> Block:
    """Return the offset of one corner of a cell, whether it exists, and its weight along each axis."""
    offset = 0
    inside = True
    weights = ()
    for axis in tl.static_range(len(lows)):
        index = lows[axis] + (corner >> axis) % 2
        offset += index * _strides(sizes)[axis]
        inside &= (index >= 0) & (index < sizes[axis])
        weights += (shares[axis] if (corner >> axis) % 2 else 1 - shares[axis],)
    return offset, inside, weights


@inline
def _product(weights: Block, without: tl.constexpr = -1) -> Block:
    total = 1.0
    for axis in tl.static_range(len(weights)):
        if axis != without:
            total *= weights[axis]
    return total


@inline
def _at_pixel(field: Block, lows: Block, shares: Block, counts: Block) -> Block:
    """Interpolate between the nodes."""
    total = 0.0
    for corner in tl.static_range(2 ** len(lows)):
        offset, _, weights = _corner(lows, shares, counts, corner)
        total += _product(weights) * tl.load(field + offset)
    return total


@inline
def _landing(
    nodes: Block,
    among_nodes: Block,
    numbers: Block,
    channels: Block,
    index: Block,
    sizes: Block,
    counts: Block,
    ndim: tl.constexpr,
) -> Block:
    """Return the cell in which a pixel lands, how far into that, and the factor on its value."""
    firsts = ()
    parts = ()
    for axis in tl.static_range(ndim):
        place = tl.load(among_nodes + index[axis] * ndim + axis)
        first = clamp(place.to(tl.int32), 0, counts[axis] - 2)
        firsts += (first,)
        parts += (place - first,)
    lows = ()
    shares = ()
    for axis in tl.static_range(ndim):
        move = _at_pixel(nodes + (ndim - 1 - axis) * _strides(counts)[3], firsts, parts, counts)
        place = index[axis] + move * tl.load(numbers)
        place = tl.where((place > -1) & (place < sizes[axis]), place, -2)
        lows += (tl.floor(place).to(tl.int32),)
        shares += (place - tl.floor(place),)
    last = _at_pixel(nodes + (channels - 1) * _strides(counts)[3], firsts, parts, counts)
    return lows, shares, tl.where(channels > ndim, last, 1)


@inline
def _value_and_weight(
    own: Block, top: Block, numbers: Block, index: Block, sizes: Block, shares: Block
) -> Block:
    """Return a pixel's sharpened value, the factor on each of its second differences, and its weight."""
    centre = tl.load(own)
    value = centre
    factors = ()
    offsets = (0,)
    for axis in tl.static_range(len(shares)):
        before = _neighbour(index, sizes, axis, -1)
        after = _neighbour(index, sizes, axis, 1)
        factors += (tl.load(numbers + 1) * shares[axis] * (shares[axis] - 1),)
        value += factors[axis] * (tl.load(own + before) + tl.load(own + after) - 2 * centre)
        wider = offsets
        for n in tl.static_range(3**axis):
            wider += (offsets[n] + before, offsets[n] + after)
        offsets = wider
    near = centre
    for n in tl.static_range(1, len(offsets)):
        near = tl.maximum(near, tl.load(own + offsets[n]))
    solid = tl.maximum(tl.load(numbers + 2) * tl.load(top), TINY)
    return value, factors, clamp(near / solid, tl.load(numbers + 3), 1)


@inline
def _units(bottom: Block, top: Block, sizes: Block) -> Block:
    """Return what an integer 1 stands for in the weights' sums, and the values' unit divided by that."""
    largest = tl.abs(tl.load(bottom)) + tl.abs(tl.load(top)) + TINY
    return _strides(sizes)[3].to(tl.float32) / WHOLE, MOST_GAIN * largest


@kernel
def _deposit(
    image: Block,
    nodes: Block,
    bottom: Block,
    top: Block,
    sums: Block,
    cells: Block,
    among_nodes: Block,
    numbers: Block,
    channels: Block,
    width: Block,
    height: Block,
    depth: Block,
    nodes_x: Block,
    nodes_y: Block,
    nodes_z: Block,
    ndim: tl.constexpr,
) -> None:
    sizes = (width, height, depth)
    counts = (nodes_x, nodes_y, nodes_z)
    t, pixel, index, live = _own_pixel(sizes)
    nodes += t * channels * _strides(counts)[3]
    lows, shares, gain = _landing(nodes, among_nodes, numbers, channels, index, sizes, counts, ndim)
    value, _, weight = _value_and_weight(image + pixel, top, numbers, index, sizes, shares)
    unit, value_unit = _units(bottom, top, sizes)
    weight /= unit
    value *= gain / value_unit
    sums += 2 * t * cells
    for corner in tl.static_range(2**ndim):
        offset, inside, weights = _corner(lows, shares, sizes, corner)
        landed = weight * _product(weights)
        tl.atomic_add(sums + offset, (landed * value).to(tl.int64), live & inside, sem="relaxed")
        tl.atomic_add(sums + cells + offset, landed.to(tl.int64), live & inside, sem="relaxed")


@kernel
def _pool(
    sums: Block, cells: Block, source: Block, width: Block, height: Block, depth: Block, target: Block
) -> None:
    """Fill a level with the means of the one before, whose sides are given."""
    sizes = tl.cdiv(width, BLOCK), tl.cdiv(height, BLOCK), tl.cdiv(depth, BLOCK)
    channel, cell, index, live = _own_pixel(sizes)
    sums += channel * cells
    total = tl.full((LANES,), 0, tl.int64)
    for line in tl.range(0, BLOCK * tl.minimum(BLOCK, depth), loop_unroll_factor=1):
        y = BLOCK * index[1] + line % BLOCK
        z = BLOCK * index[2] + line // BLOCK
        for step in tl.static_range(BLOCK):
            x = BLOCK * index[0] + step
            inside = (x < width) & (y < height) & (z < depth)
            total += tl.load(sums + source + (z.to(tl.int64) * height + y) * width + x, inside, 0)
    count = 1
    finer = (width, height, depth)
    for axis in tl.static_range(3):
        count *= tl.minimum(finer[axis] - BLOCK * index[axis], BLOCK)
    tl.store(sums + target + cell, (total.to(tl.float32) / count).to(tl.int64), live)


@kernel
def _divide(
    sums: Block,
    bottom: Block,
    top: Block,
    frames: Block,
    inverses: Block,
    numbers: Block,
    table: Block,
    levels: Block,
    cells: Block,
    width: Block,
    height: Block,
    depth: Block,
) -> None:
    """Fill the frames with the weighted means, and `inverses` with 1 over their divisors.

    From the coarsest level down, each mean counts a little in the next.
    """
    sizes = width, height, depth
    t, pixel, index, live = _own_pixel(sizes)
    unit, value_unit = _units(bottom, top, sizes)
    gap = tl.load(numbers + 4)
    sums += 2 * t * cells
    mean = tl.full((LANES,), 0, tl.float32)
    inverse = tl.full((LANES,), 0, tl.float32)
    for done in tl.range(0, levels, loop_unroll_factor=1):
        level = table + (levels - 1 - done) * LEVEL_FIELDS
        side = tl.load(level + 4).to(tl.int32)
        line = index[2] // side * tl.load(level + 2) + index[1] // side
        cell = sums + tl.load(level) + line * tl.load(level + 1) + index[0] // side
        inverse = 1 / (tl.load(cell + cells).to(tl.float32) * unit + gap)
        mean = (tl.load(cell).to(tl.float32) * unit * value_unit + gap * mean) * inverse
    own = t * _strides(sizes)[3] + pixel
    tl.store(frames + own, mean, live)
    tl.store(inverses + own, inverse, live)


@kernel
def _pull_back(
    image: Block,
    nodes: Block,
    top: Block,
    frames: Block,
    inverses: Block,
    pull: Block,
    of_channels: Block,
    of_terms: Block,
    among_nodes: Block,
    numbers: Block,
    channels: Block,
    width: Block,
    height: Block,
    depth: Block,
    nodes_x: Block,
    nodes_y: Block,
    nodes_z: Block,
    ndim: tl.constexpr,
) -> None:
    """Take the gradient of `_deposit` and `_divide`.

    `of_terms` gets the gradients in a pixel's own value, and in its second difference along each axis.
    """
    sizes = (width, height, depth)
    counts = (nodes_x, nodes_y, nodes_z)
    pixels = _strides(sizes)[3]
    t, pixel, index, live = _own_pixel(sizes)
    nodes += t * channels * _strides(counts)[3]
    lows, shares, gain = _landing(nodes, among_nodes, numbers, channels, index, sizes, counts, ndim)
    value, factors, weight = _value_and_weight(image + pixel, top, numbers, index, sizes, shares)

    of_value = 0.0
    slopes = (0.0,) * ndim
    for corner in tl.static_range(2**ndim):
        offset, inside, weights = _corner(lows, shares, sizes, corner)
        there = t * pixels + offset
        of_sum = weight * tl.load(pull + there, inside, 0) * tl.load(inverses + there, inside, 0)
        of_value += _product(weights) * of_sum
        of_share = of_sum * (gain * value - tl.load(frames + there, inside, 0))
        more = ()
        for axis in tl.static_range(ndim):
            slope = of_share * _product(weights, axis)
            more += (slopes[axis] + (slope if (corner >> axis) % 2 else -slope),)
        slopes = more

    of_channels += t * channels * pixels + pixel
    of_terms += t * (1 + ndim) * pixels + pixel
    tl.store(of_channels + ndim * pixels, of_value * value, live & (channels > ndim))
    tl.store(of_terms, of_value * gain, live)
    for axis in tl.static_range(ndim):
        tl.store(of_channels + (ndim - 1 - axis) * pixels, slopes[axis] * tl.load(numbers), live)
        tl.store(of_terms + (1 + axis) * pixels, of_value * gain * factors[axis], live)


@kernel
def _unsharpen(
    of_terms: Block,
    of_image: Block,
    count: Block,
    width: Block,
    height: Block,
    depth: Block,
    ndim: tl.constexpr,
) -> None:
    """Sum over the frames. The second difference is its own adjoint."""
    sizes = width, height, depth
    pixels = _strides(sizes)[3]
    _, pixel, index, live = _own_pixel(sizes)
    total = tl.full((LANES,), 0, tl.float32)
    for t in tl.range(0, count, loop_unroll_factor=1):
        own = of_terms + t * (1 + ndim) * pixels + pixel
        total += tl.load(own)
        for axis in tl.static_range(ndim):
            term = own + (1 + axis) * pixels
            before = _neighbour(index, sizes, axis, -1)
            after = _neighbour(index, sizes, axis, 1)
            total += tl.load(term + before) + tl.load(term + after) - 2 * tl.load(term)
    tl.store(of_image + pixel, total, live)
