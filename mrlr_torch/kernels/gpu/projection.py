"""Project images and volumes with the weights of the CPU kernels.

A pixel's weight is the area that it shares with a bin's strip, over the strip's width. In a volume that is
multiplied by the overlap of the voxel's footprint with a detector row. Both directions gather and take their
weights from the same functions of the same table, so they are exact adjoints and need no atomic sums.

Threads lie along the last axis of what they write, so that neighbours also read neighbours. In a volume
each thread has several rows or slices, which share the weights in the plane. Each direction first copies its
input between zeros, so that the loads in its inner loop need no mask and lie at constant distances.
"""

from functools import cache
from typing import NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from mrlr_torch.geometry import Geometry
from mrlr_torch.kernels.gpu import strips
from mrlr_torch.kernels.gpu.runtime import (
    ALL_REGISTERS,
    WARP,
    Block,
    cdiv,
    clamp,
    gather,
    inline,
    kernel,
    launch,
    locate,
    scatter,
)

WARPS = 1
"""A program is one warp, so its loops are no longer than that warp needs, and it meets no barrier. On an H200
four warps took 5 to 20% longer."""

LANES = tl.constexpr(WARP * WARPS)
"""A program has this many rays or pixels, one for each thread."""

COPYING_WARPS = 4
COPIED = tl.constexpr(WARP * COPYING_WARPS)
"""A program that pads the views copies this many values."""

LAYERS = 8
"""In a volume, each thread has this many rows or slices in float32, and half as many in float64."""

REGISTERS = {4: 168, 8: ALL_REGISTERS}
"""A thread has this many registers, by a number's size. With 168, twelve warps share a multiprocessor."""

HOPPER = 9
"""The compute capability of the H100 and the H200."""

TAPS = tl.constexpr(strips.TAPS)

RUN = tl.constexpr(32)
"""The projector's copy has this many pixels of a line side by side, and then the same of the next slice."""

FIELDS = tl.constexpr(strips.FIELDS)
VIEW_FIELDS = tl.constexpr(strips.VIEW_FIELDS)

SLACK = tl.constexpr(0.01)
"""This many cells are added to a footprint, so that rounding loses none that it touches."""

LEAST_SLOPE = tl.constexpr(1e-20)
"""A floor under the magnitude of a slope by which a kernel divides."""


class Tables(NamedTuple):
    """A geometry's tables: the two that `strips.py` lays out, and a cone's `secants` for one view or all."""

    strips: Tensor
    views: Tensor
    secants: Tensor | None

    @property
    def kinds(self) -> int:
        return 1 if self.secants is None else self.secants.shape[0]


class Sizes(NamedTuple):
    """The sizes of a sequence and of its views, in the order in which the kernels take them."""

    frames: int
    slices: int
    height: int
    width: int
    views: int
    rows: int
    bins: int

    @staticmethod
    def of(g: Geometry) -> "Sizes":
        slices, height, width = (1, *g.image_shape)[-3:]
        return Sizes(g.frames, slices, height, width, g.views, g.rows or 1, g.bins)

    def count(self, images: Tensor) -> int:
        """Return the number of frames in a whole batch."""
        return images.numel() // (self.slices * self.height * self.width)


def project(images: Tensor, sinograms: Tensor, tables: Tables, sizes: Sizes, is_3d: bool) -> None:
    """Fill `sinograms` `(..., T, views, rows, bins)` from `images` `(..., T, D, H, W)`.

    Without `is_3d`, there are no rows and no D.
    """
    _, slices, height, width, views, rows, bins = sizes
    count = sizes.count(images)
    layers = _layers(images, is_3d)
    depth = slices + 2 * strips.TAPS * is_3d
    down = cdiv(height, RUN.value)
    across = cdiv(width, RUN.value)
    by_rows = images.new_empty((count, height, across, depth, RUN.value))
    by_columns = images.new_empty((count, width, down, depth, RUN.value))
    programs = count * depth * down * across
    arguments = images, by_rows, by_columns, slices, depth, height, width
    launch(_lay_out, programs, *arguments, warps=COPYING_WARPS)

    programs = count * cdiv(rows, layers) * cdiv(views * bins, LANES.value)
    arguments = by_rows, by_columns, sinograms, *tables, tables.kinds, *sizes, layers
    launch(_project, programs, *arguments, warps=WARPS, registers=REGISTERS[images.itemsize])


def backproject(sinograms: Tensor, images: Tensor, tables: Tables, sizes: Sizes, is_3d: bool) -> None:
    """Apply the adjoint of `project`."""
    _, slices, height, width, views, rows, bins = sizes
    count = sizes.count(images)
    layers = _layers(images, is_3d)
    depth = rows + 2 * strips.TAPS * is_3d
    padded = sinograms.new_empty((count * views, depth, bins + strips.TAPS))
    programs = count * views * cdiv(depth * (bins + strips.TAPS), COPIED.value)
    arguments = sinograms, padded, tables.secants, tables.kinds, rows, bins, depth
    launch(_pad, programs, *arguments, warps=COPYING_WARPS)

    programs = count * cdiv(slices, layers) * cdiv(height * width, LANES.value)
    arguments = padded, images, tables.strips, tables.views, *sizes, layers
    registers = REGISTERS[images.itemsize] if _is_hopper_or_later(images.device) else ALL_REGISTERS
    launch(_backproject, programs, *arguments, warps=WARPS, registers=registers)


@cache
def _is_hopper_or_later(device: torch.device) -> bool:
    """Tell whether the back-projection fits into `REGISTERS`. For older cards the assembler would spill."""
    return device.type == "cuda" and torch.cuda.get_device_properties(device).major >= HOPPER


def _layers(images: Tensor, is_3d: bool) -> int:
    return LAYERS * 4 // images.itemsize if is_3d else 1


@kernel
def _lay_out(
    images: Block, by_rows: Block, by_columns: Block, slices: Block, depth: Block, height: Block, width: Block
) -> None:
    """Copy a square of a slice into both layouts. Strips whose lines are columns read the second."""
    down = tl.cdiv(height, RUN)
    across = tl.cdiv(width, RUN)
    plane, band, block = locate(down, across)
    n = plane // depth
    z = plane % depth
    own = z - (depth - slices) // 2
    a = tl.arange(0, RUN)[:, None]
    b = tl.arange(0, RUN)[None, :]
    rows = (height - band * RUN).to(tl.int32)
    columns = (width - block * RUN).to(tl.int32)
    filled = tl.where((own >= 0) & (own < slices), rows, 0)
    images += ((n * slices + own) * height + band * RUN) * width + block * RUN
    square = tl.load(images + a.to(tl.int64) * width + b, (a < filled) & (b < columns), 0)
    by_rows += (((n * height + band * RUN) * across + block) * depth + z) * RUN
    tl.store(by_rows + a.to(tl.int64) * (across * depth * RUN) + b, square, a < rows)
    by_columns += (((n * width + block * RUN) * down + band) * depth + z) * RUN
    tl.store(by_columns + a.to(tl.int64) * (down * depth * RUN) + b, tl.trans(square), a < columns)


@kernel
def _pad(
    sinograms: Block, padded: Block, secants: Block, kinds: Block, rows: Block, bins: Block, depth: Block
) -> None:
    size = depth * (bins + TAPS)
    view, _, block = locate(1, tl.cdiv(size, COPIED))
    at = block.to(tl.int32) * COPIED + tl.arange(0, COPIED)
    row = at // (bins + TAPS) - (depth - rows) // 2
    column = at % (bins + TAPS)
    inside = (row >= 0) & (row < rows) & (column < bins)
    values = tl.load(sinograms + (view * rows + row) * bins + column, inside, 0)
    if secants is not None:
        values *= tl.load(secants + (view % kinds * rows + row) * bins + column, inside, 0)
    tl.store(padded + view * size + at, values, at < size)


@inline
def _read_strip(at: Block, stride: Block, tap: tl.constexpr) -> Block:
    offset = tl.load(at + tap)
    slope = tl.load(at + stride + tap)
    width = tl.load(at + 2 * stride + tap)
    widening = tl.load(at + 3 * stride + tap)
    return (offset, slope, width, widening, tl.load(at + 4 * stride + tap)), tl.load(
        at + 5 * stride + tap
    ) > 0


@inline
def _area_before(edge: Block, slope: Block) -> Block:
    """Return the part of a pixel before an edge, which crosses its line this far after its centre."""
    lean = tl.minimum(tl.abs(slope) + LEAST_SLOPE, 1)
    depth = 0.5 * lean + 0.5 - tl.abs(edge)
    corner = tl.minimum(tl.maximum(depth, 0), lean)
    cut_off = corner * (0.5 / lean) * (2 * depth - corner)
    return tl.where(edge > 0, 1 - cut_off, cut_off)


@inline
def _weight(strip: Block, x: Block, r: Block) -> Block:
    """Return the weight of the pixel at (x, r). It is 0 in the source's own line and behind it."""
    offset, slope, width, widening, path = strip
    middle = offset + slope * r - x
    half = 0.5 * (width + widening * r)
    area = _area_before(middle + half, slope + 0.5 * widening) - _area_before(
        middle - half, slope - 0.5 * widening
    )
    return area * tl.where(half > 0.25 * tl.abs(widening), 0.5 * path / half, 0)


@inline
def _cell(first: Block, size: Block) -> Block:
    """Return where taps from this cell on are read, among `size` cells with `TAPS` zeros on each side.

    All are counted from the first zero. Cells before that wrap round, and so get the zeros at the end.
    """
    return tl.minimum(first.to(tl.int32).to(tl.uint32), size + TAPS).to(tl.int32)


@inline
def _overlap(low: Block, span: Block, tap: Block) -> Block:
    """Return how much of a later cell lies in an interval that begins `low` into its first."""
    return clamp(low + (span - tap), 0, 1)


@inline
def _most_cells(spans: Block, size: Block) -> Block:
    """Return the most of `size` unit cells that an interval as long as any of these can meet."""
    return tl.max(tl.minimum(tl.ceil(spans) + 1, size).to(tl.int32))


@inline
def _narrowed(first: Block, last: Block, value: Block, rate: Block) -> Block:
    """Return the part of an interval of r in which value + rate · r is positive."""
    root = -value / tl.where(tl.abs(rate) < LEAST_SLOPE, LEAST_SLOPE, rate)
    rising = rate > -LEAST_SLOPE
    return tl.where(rising, tl.maximum(first, root), first), tl.where(rising, last, tl.minimum(last, root))


@kernel
def _project(
    by_rows: Block,
    by_columns: Block,
    sinograms: Block,
    strips: Block,
    maps: Block,
    secants: Block,
    kinds: Block,
    frames: Block,
    slices: Block,
    height: Block,
    width: Block,
    views: Block,
    rows: Block,
    bins: Block,
    layers: tl.constexpr,
) -> None:
    dtype: tl.constexpr = sinograms.dtype.element_ty
    rays = views * bins
    run = (slices + 2 * TAPS * (layers > 1)) * RUN
    n, band, block = locate(tl.cdiv(rows, layers), tl.cdiv(rays, LANES))
    lane = block.to(tl.int32) * LANES + tl.arange(0, LANES)[None, :]
    ray = tl.minimum(lane, rays - 1)
    row = band.to(tl.int32) * layers + tl.arange(0, layers)[:, None]
    view = n % frames * views + ray // bins
    column = ray % bins
    stride = views * (bins + TAPS)
    strip, upright = _read_strip(
        strips + n % frames * FIELDS * stride + (ray + ray // bins * TAPS), stride, 0
    )
    offset, slope, breadth, widening, _ = strip
    lines = tl.where(upright, height, width)
    length = tl.where(upright, width, height)
    x0 = 0.5 - 0.5 * length.to(dtype)
    r0 = 0.5 - 0.5 * lines.to(dtype)
    lean = tl.minimum(tl.abs(slope) + 0.5 * tl.abs(widening), 1)
    aside = 0.5 * (breadth - tl.abs(widening) * r0 + lean) + 1  # no pixel further from the middle counts

    near, far = _narrowed(r0, -r0, offset + aside - x0, slope)
    near, far = _narrowed(near, far, aside - x0 - offset, -slope)
    if layers > 1:
        at = maps + view * VIEW_FIELDS
        plane_slice = tl.load(at + 6)
        heights = row.to(dtype) - tl.load(at + 7)
        pitch = tl.load(at + 8)
        depth = tl.load(at + 3) / pitch
        depth_x = tl.load(at + tl.where(upright, 4, 5)) / pitch
        depth_r = tl.load(at + tl.where(upright, 5, 4)) / pitch
        slice_taps = _most_cells(depth - tl.abs(depth_x) * x0 - tl.abs(depth_r) * r0, slices + TAPS)
        lowest = (band * layers).to(dtype) - tl.load(at + 7)
        middle = depth + depth_x * offset
        rate = depth_x * slope + depth_r
        play = tl.abs(depth_x) * aside
        top = plane_slice + (lowest + layers) * middle + tl.abs(lowest + layers) * play + SLACK
        near, far = _narrowed(near, far, top, (lowest + layers) * rate)
        room = slices - plane_slice - lowest * middle + tl.abs(lowest) * play + SLACK
        near, far = _narrowed(near, far, room, -lowest * rate)
    begin = tl.min(tl.where(near <= far, tl.ceil(near - r0), 2**30).to(tl.int32))
    end = tl.max(tl.where(near <= far, far - r0 + 1, 0).to(tl.int32))
    first_taps = tl.max(breadth + widening * r0 + lean)
    last_taps = tl.max(breadth + widening * (r0 + end) + lean)
    more_taps = (last_taps - first_taps) / tl.maximum(end, 1)
    most_taps = tl.maximum(height, width)

    pitch_of_lines = tl.cdiv(length, RUN).to(tl.int64) * run
    copy = tl.where(upright, by_rows, by_columns) + n * lines * pitch_of_lines
    total = tl.full((layers, LANES), 0, dtype)
    for i in tl.range(begin, end, loop_unroll_factor=1):
        r = r0 + i
        line = copy + tl.minimum(i, lines - 1) * pitch_of_lines
        start = offset + slope * r - 0.5 * (breadth + widening * r + lean) - (x0 - 0.5)
        first = clamp(tl.floor(start), 0, length).to(tl.int32)
        past = tl.where(i < lines, length, 0)
        for tap in tl.range(
            0,
            tl.minimum(tl.ceil(first_taps + more_taps * i) + 1, most_taps).to(tl.int32),
            loop_unroll_factor=1,
        ):
            j = tl.minimum(first + tap, length - 1)
            x = x0 + j
            pixel = line + ((j >> 5) * run + (j & (RUN - 1)))
            weight = tl.where(first + tap < past, _weight(strip, x, r), 0)
            if layers > 1:
                span = depth + depth_x * x + depth_r * tl.minimum(r, -r0)  # of a row, in slices
                bottom = (plane_slice + TAPS) + heights * span
                z = tl.floor(bottom)
                low = bottom - tl.floor(bottom)
                cells = pixel + _cell(z, slices).to(tl.int64) * RUN
                value = (_overlap(low, span, 0) - low) * gather(cells)
                for k in tl.static_range(1, TAPS):
                    value += _overlap(low, span, k) * gather(cells + k * RUN)
                for k in tl.range(TAPS, slice_taps, loop_unroll_factor=1):
                    further = tl.maximum(z, 0) + k  # a wide row may begin far below the volume
                    value += _overlap(low, span, further - z) * gather(pixel + _cell(further, slices) * RUN)
                total += weight / span * value
            else:
                total += weight * tl.load(pixel)
    inside = (lane < rays) & (row < rows)
    if secants is not None:
        total *= gather(secants + (view % kinds * rows + row) * bins + column, inside)
    scatter(sinograms + ((n * views + ray // bins) * rows + row) * bins + column, total, inside)


@inline
def _along_row(at: Block, weights: Block) -> Block:
    total = weights[0] * gather(at)
    for tap in tl.static_range(1, TAPS):
        total += weights[tap] * gather(at + tap)
    return total


@kernel
def _backproject(
    padded: Block,
    images: Block,
    strips: Block,
    maps: Block,
    frames: Block,
    slices: Block,
    height: Block,
    width: Block,
    views: Block,
    rows: Block,
    bins: Block,
    layers: tl.constexpr,
) -> None:
    dtype: tl.constexpr = images.dtype.element_ty
    pixels = height.to(tl.int64) * width
    pitch_of_rows = bins + TAPS
    n, band, block = locate(tl.cdiv(slices, layers), tl.cdiv(pixels, LANES))
    lane = block * LANES + tl.arange(0, LANES)[None, :]
    pixel = tl.minimum(lane, pixels - 1)
    z = band * layers + tl.arange(0, layers)[:, None]
    x = (pixel % width).to(dtype) + 0.5 - 0.5 * width.to(dtype)
    y = (pixel // width).to(dtype) + 0.5 - 0.5 * height.to(dtype)
    stride = views * pitch_of_rows
    pitch_of_views = (rows + 2 * TAPS * (layers > 1)) * pitch_of_rows
    strips += n % frames * FIELDS * stride
    maps += n % frames * VIEW_FIELDS * views
    padded += n * views * pitch_of_views

    total = tl.full((layers, LANES), 0, dtype)
    for _view in tl.range(0, views, loop_unroll_factor=1):
        place_x = tl.load(maps + 1)
        place_y = tl.load(maps + 2)
        depth_x = tl.load(maps + 4)
        depth_y = tl.load(maps + 5)
        depth = tl.load(maps + 3) + depth_x * x + depth_y * y
        place = (tl.load(maps) + place_x * x + place_y * y) / depth
        nearest = tl.abs(depth - 0.5 * (tl.abs(depth_x) + tl.abs(depth_y)))  # the depth of a corner
        reach = (
            0.5 * (tl.abs(place_x - place * depth_x) + tl.abs(place_y - place * depth_y)) / nearest + SLACK
        )
        place += 0.5 * bins.to(dtype)
        first = clamp(tl.floor(place - reach), 0, bins).to(tl.int32)
        end = clamp(tl.ceil(place + reach), 0, bins).to(tl.int32)
        if layers > 1:
            span = tl.load(maps + 8) / depth  # of a slice, in rows
            bottom = (tl.load(maps + 7) + TAPS) + (z.to(dtype) - tl.load(maps + 6)) * span
            row = tl.floor(bottom)
            low = bottom - tl.floor(bottom)
            row_taps = tl.load(maps + 9).to(tl.int32)
        for group in tl.range(0, tl.cdiv(tl.max(end - first), TAPS), loop_unroll_factor=1):
            k = tl.minimum(first + group * TAPS, bins)
            weights = ()
            for tap in tl.static_range(TAPS):
                strip, upright = _read_strip(strips + k, stride, tap)
                weights += (_weight(strip, tl.where(upright, x, y), tl.where(upright, y, x)),)
            if layers > 1:
                cells = padded + (k + _cell(row, rows) * pitch_of_rows)
                total += (_overlap(low, span, 0) - low) * _along_row(cells, weights)
                for up in tl.static_range(1, TAPS):
                    total += _overlap(low, span, up) * _along_row(cells + up * pitch_of_rows, weights)
                for up in tl.range(TAPS, row_taps, loop_unroll_factor=1):
                    further = tl.maximum(row, 0) + up
                    cells = padded + (k + _cell(further, rows) * pitch_of_rows)
                    total += _overlap(low, span, further - row) * _along_row(cells, weights)
            else:
                total += _along_row(padded + k, weights)
        strips += pitch_of_rows
        maps += VIEW_FIELDS
        padded += pitch_of_views
    scatter(images + (n * slices + z) * pixels + pixel, total, (lane < pixels) & (z < slices))
