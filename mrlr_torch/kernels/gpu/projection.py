"""Projection of images and volumes with the weights of the CPU kernels, in one launch each way.

A pixel's weight is the area that it shares with a bin's strip, over the strip's width. In a volume that is
multiplied by the overlap of the voxel's shadow with a detector row. Both directions gather and take their
weights from the same function of the same table, so they are exact adjoints and need no atomic sums.

Threads lie along the last axis of what they write, so that neighbours also read neighbours. In a volume
each thread has several rows or slices, which share the weights in the plane.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from mrlr_torch.kernels.gpu import strips
from mrlr_torch.kernels.gpu.runtime import WARP, Block, clamp, inline, kernel, launch, locate

WARPS = 4
LANES = tl.constexpr(WARP * WARPS)
"""Rays or pixels in a program: one for each thread."""

LAYERS = 4
"""Rows or slices for each thread, in a volume."""

FIELDS, VIEW_FIELDS = tl.constexpr(strips.FIELDS), tl.constexpr(strips.VIEW_FIELDS)

SLACK = tl.constexpr(0.01)
"""Bins added to a pixel's shadow, so that rounding loses no strip that touches it."""


class Tables(NamedTuple):
    """Those that `strips` lays out."""

    strips: Tensor
    views: Tensor


def project(images: Tensor, transposes: Tensor, sinograms: Tensor, tables: Tables) -> None:
    """Fill `sinograms` `(N, T, views, rows, bins)` from `images` `(N, T, D, H, W)`. 2D has no rows or D.

    Strips whose lines are columns read `transposes`, which has the last two axes exchanged in memory.
    """
    frames, *_, views, rows, bins = sizes = sizes_of(images, sinograms)
    layers = LAYERS if images.ndim == 5 else 1
    programs = len(images) * frames * triton.cdiv(rows, layers) * triton.cdiv(views * bins, LANES.value)
    launch(_project, programs, images, transposes, sinograms, *tables, *sizes, layers, warps=WARPS)


def backproject(sinograms: Tensor, images: Tensor, tables: Tables) -> None:
    """The adjoint of `project`."""
    frames, slices, height, width, *_ = sizes = sizes_of(images, sinograms)
    layers = LAYERS if images.ndim == 5 else 1
    programs = len(images) * frames * triton.cdiv(slices, layers) * triton.cdiv(height * width, LANES.value)
    launch(_backproject, programs, sinograms, images, *tables, *sizes, layers, warps=WARPS)


def sizes_of(images: Tensor, sinograms: Tensor) -> tuple[int, ...]:
    """Frames, slices, height, width, views, rows and bins."""
    slices, rows = (images.shape[2], sinograms.shape[3]) if images.ndim == 5 else (1, 1)
    return images.shape[1], slices, *images.shape[-2:], sinograms.shape[2], rows, sinograms.shape[-1]


@inline
def _read_strip(at: Block, stride: Block) -> Block:
    offset, slope = tl.load(at), tl.load(at + stride)
    width, widening = tl.load(at + 2 * stride), tl.load(at + 3 * stride)
    return (offset, slope, width, widening, tl.load(at + 4 * stride)), tl.load(at + 5 * stride) > 0


@inline
def _area_before(edge: Block, slope: Block) -> Block:
    """The part of a pixel that lies before an edge, which crosses its line this far after its centre."""
    lean = tl.minimum(tl.abs(slope) + 1e-20, 1)
    depth = 0.5 * lean + 0.5 - tl.abs(edge)
    corner = tl.minimum(tl.maximum(depth, 0), lean)
    cut_off = corner * (0.5 / lean) * (2 * depth - corner)
    return tl.where(edge > 0, 1 - cut_off, cut_off)


@inline
def _weight(strip: Block, x: Block, r: Block) -> Block:
    """That of the pixel at (x, r). It is 0 in the source's own line and behind it."""
    offset, slope, width, widening, path = strip
    middle, half = offset + slope * r - x, 0.5 * (width + widening * r)
    area = _area_before(middle + half, slope + 0.5 * widening) - _area_before(
        middle - half, slope - 0.5 * widening
    )
    return area * tl.where(half > 0.25 * tl.abs(widening), 0.5 * path / half, 0)


@inline
def _integral(
    steps: Block, stride: Block, size: Block, start: Block, span: Block, taps: Block, live: Block
) -> Block:
    """That of a step function over `span` from `start`, which meets at most `taps` of its `size` steps."""
    first = tl.minimum(tl.maximum(tl.floor(start), 0), size)
    begin, step = start - first, first.to(tl.int32)
    total = tl.full(start.shape, 0, start.dtype)
    for tap in range(taps):
        overlap = tl.maximum(tl.minimum(begin - tap + span, 1) - tl.maximum(begin - tap, 0), 0)
        total += overlap * tl.load(steps + (step + tap) * stride, live & (step + tap < size), 0)
    return total


@inline
def _most_cells(spans: Block, size: Block) -> Block:
    """The most of `size` unit cells that an interval as long as any of these can meet."""
    return tl.max(tl.minimum(tl.ceil(spans) + 1, size).to(tl.int32))


@kernel
def _project(
    images: Block,
    transposes: Block,
    sinograms: Block,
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
    rays, pixels = views.to(tl.int64) * bins, height.to(tl.int64) * width
    n, band, block = locate(tl.cdiv(rows, layers), tl.cdiv(rays, LANES))
    lane = block * LANES + tl.arange(0, LANES)[None, :]
    ray, row = tl.minimum(lane, rays - 1), band * layers + tl.arange(0, layers)[:, None]
    view = ray // bins
    strip, upright = _read_strip(strips + n % frames * FIELDS * rays + ray, rays)
    offset, slope, breadth, widening, _ = strip
    lines, length = tl.where(upright, height, width), tl.where(upright, width, height)
    line = tl.where(upright, images, transposes) + n * slices * pixels
    x0, r0 = 0.5 - 0.5 * length.to(dtype), 0.5 - 0.5 * lines.to(dtype)

    lean = tl.minimum(tl.abs(slope) + 0.5 * tl.abs(widening), 1)
    taps = _most_cells(breadth - tl.abs(widening) * r0 + lean, length)
    if layers > 1:
        at = maps + (n % frames * views + view) * VIEW_FIELDS
        plane_slice, plane_row, pitch = tl.load(at + 6), tl.load(at + 7), tl.load(at + 8)
        depth = tl.load(at + 3) / pitch
        depth_x, depth_r = (
            tl.load(at + tl.where(upright, 4, 5)) / pitch,
            tl.load(at + tl.where(upright, 5, 4)) / pitch,
        )
        slice_taps = _most_cells(depth - tl.abs(depth_x) * x0 - tl.abs(depth_r) * r0, slices)

    total = tl.full((layers, LANES), 0, dtype)
    for i in range(tl.max(lines)):
        r = r0 + i
        start = offset + slope * r - 0.5 * (breadth + widening * r + lean) - (x0 - 0.5)
        first = clamp(tl.floor(start), 0, length).to(tl.int32)
        for tap in range(taps):
            j = first + tap
            x, live = x0 + j, (j < length) & (i < lines)
            if layers > 1:
                span = tl.where(live, depth + depth_x * x + depth_r * r, 1)  # of a row, in slices
                bottom = plane_slice + (row.to(dtype) - plane_row) * span
                value = _integral(line + j, pixels, slices, bottom, span, slice_taps, live)
                total += _weight(strip, x, r) / span * value
            else:
                total += _weight(strip, x, r) * tl.load(line + j, live, 0)
        line += length
    tl.store(
        sinograms + ((n * views + view) * rows + row) * bins + ray % bins, total, (lane < rays) & (row < rows)
    )


@kernel
def _backproject(
    sinograms: Block,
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
    rays, pixels = views.to(tl.int64) * bins, height.to(tl.int64) * width
    n, band, block = locate(tl.cdiv(slices, layers), tl.cdiv(pixels, LANES))
    lane = block * LANES + tl.arange(0, LANES)[None, :]
    pixel, z = tl.minimum(lane, pixels - 1), band * layers + tl.arange(0, layers)[:, None]
    x = (pixel % width).to(dtype) + 0.5 - 0.5 * width.to(dtype)
    y = (pixel // width).to(dtype) + 0.5 - 0.5 * height.to(dtype)
    strips += n % frames * FIELDS * rays
    maps += n % frames * VIEW_FIELDS * views
    sinograms += n * rows * rays

    total = tl.full((layers, LANES), 0, dtype)
    for _view in range(views):
        place_x, place_y, depth_x, depth_y = (
            tl.load(maps + 1),
            tl.load(maps + 2),
            tl.load(maps + 4),
            tl.load(maps + 5),
        )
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
            plane_slice, plane_row, pitch = tl.load(maps + 6), tl.load(maps + 7), tl.load(maps + 8)
            span = pitch / depth  # of a slice, in rows
            bottom, row_taps = plane_row + (z.to(dtype) - plane_slice) * span, _most_cells(span, rows)
        for tap in range(tl.max(end - first)):
            k, live = tl.minimum(first + tap, bins - 1), first + tap < end
            strip, upright = _read_strip(strips + k, rays)
            weight = _weight(strip, tl.where(upright, x, y), tl.where(upright, y, x))
            if layers > 1:
                total += weight * _integral(
                    sinograms + k, bins.to(tl.int64), rows, bottom, span, row_taps, live
                )
            else:
                total += weight * tl.load(sinograms + k, live, 0)
        strips += bins
        maps += VIEW_FIELDS
        sinograms += rows.to(tl.int64) * bins
    tl.store(images + (n * slices + z) * pixels + pixel, total, (lane < pixels) & (z < slices))
