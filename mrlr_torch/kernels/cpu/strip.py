"""Project in a fan beam with exact strip areas. Both directions gather, so both vectorise.

Forwards, a bin takes from each row the difference of the row's running sum at its two edges.
Backwards, a pixel takes the bin under its centre, and for each edge that cuts it the jump to the next
bin times the area cut off. These are the same weights, summed by parts.

A vector holds only as many edges or pixels as see one `WINDOW` of the other side, so that a lookup is one
instruction. The windows are placed beforehand: in the innermost loops that would stall the loads.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.blocks import (
    TALL,
    WIDE,
    edge_cut,
    far_index,
    inverse_width,
    least_edge,
    linear,
    oriented,
    pixels,
    row_gain,
)
from mrlr_torch.kernels.cpu.lines import clear, copy_lines
from mrlr_torch.kernels.cpu.rays import ROUNDING, Rays
from mrlr_torch.kernels.cpu.runtime import inline, kernel, scratch, shares, spread
from mrlr_torch.kernels.cpu.simd import (
    LANES,
    NEAR,
    WINDOW,
    clamp,
    item,
    load,
    lookup,
    low_bits,
    maximum,
    onwards,
    ramp,
    rint,
    rounder,
    splat,
    store,
    to_index,
    where,
)

MARGIN = WINDOW + 2
"""The pixels of padding on each side of a row's running sum, so that a window beside the row can be read."""

BAND = 16
"""This many rows are back-projected at a time, and stay in the fastest cache."""


class Windows(NamedTuple):
    """Each window's start, and the bias that leaves a place's index within the window in the `low_bits`."""

    starts: NDArray
    biases: NDArray

    @staticmethod
    def empty(count: int, dtype: np.dtype) -> "Windows":
        return Windows(np.empty(count, np.int32), np.empty(count, dtype))


def sweep(forwards: bool, images: NDArray, sinograms: NDArray, rays: Rays) -> None:
    """Fill `sinograms` `(N, views, bins)` from `images` `(N, H, W)`, or else the other way."""
    (_forwards if forwards else _backwards)(images, sinograms, rays)


def _forwards(images: NDArray, sinograms: NDArray, rays: Rays) -> None:
    pieces = -(-torch.get_num_threads() // max(1, len(images)))  # few images share out their views too
    _, height, width = images.shape
    views = sinograms.shape[1]
    size = max(height, width) + 2 * MARGIN + LANES

    def work(begin: int, end: int, piece: int) -> None:
        sums = scratch((2, LANES, size), images.dtype)
        upto = scratch((sinograms.shape[2] + 3 * LANES,), images.dtype)
        gains = scratch((2, LANES), images.dtype)
        windows = Windows.empty(len(upto) * LANES, images.dtype)
        own = piece * views // pieces, (piece + 1) * views // pieces
        areas = scratch((3 * (own[1] - own[0]), len(upto)), images.dtype)
        _project(begin, end, *own, images, sinograms, rays, sums, gains, windows, upto, areas)

    spread(
        work,
        [
            (*share, piece)
            for share in shares(len(images), images.size * sinograms.shape[1] // 4)
            for piece in range(pieces)
        ],
    )


def _backwards(images: NDArray, sinograms: NDArray, rays: Rays) -> None:
    count, height, width = images.shape
    most = np.diff(rays.frame_starts).max()

    def work(begin: int, end: int) -> None:
        band = scratch((BAND // TALL, -(-width // WIDE), LANES), images.dtype)
        values = scratch((most, 2, sinograms.shape[2] + 2 * rays.pad + 1), images.dtype)
        _backproject(
            begin, end, sinograms, images, rays, values, band, Windows.empty(width + LANES, images.dtype)
        )

    spread(work, shares(count * -(-height // BAND), images.size * sinograms.shape[1] // 4, 4))


@inline
def _note(windows: Windows, at: int, starts: Any) -> None:
    store(windows.starts, at, to_index(starts))
    store(windows.biases, at, rounder(starts) - starts)


@inline
def _running_sums(images: NDArray, n: int, transposed: bool, top: int, rows: int, sums: NDArray) -> None:
    """`sums[0, i, MARGIN + j]` is the sum of row `top + i` before pixel j, which is in `sums[1]`."""
    width = images.shape[1] if transposed else images.shape[2]
    copy_lines(True, images[n], transposed, top, rows, sums[1], MARGIN)
    for i in range(rows):
        for j in range(MARGIN + width, 2 * MARGIN + width):
            sums[1, i, j] = 0
    for i in range(0, rows, 4):  # four rows at a time, to hide the latency of the additions
        p = q = r = s = sums[0, 0, 0]
        for column in range(MARGIN, 2 * MARGIN + width):
            k = np.uintp(column)
            sums[0, i, k] = p
            sums[0, i + 1, k] = q
            sums[0, i + 2, k] = r
            sums[0, i + 3, k] = s
            p = p + sums[1, i, k]
            q = q + sums[1, i + 1, k]
            r = r + sums[1, i + 2, k]
            s = s + sums[1, i + 3, k]


@inline
def _areas_upto(
    sums: NDArray, rows: int, gains: NDArray, windows: Windows, chunk: int, edges: NDArray, at: int
) -> Any:
    """Return what a band of rows has to the left of each of a vector of edges."""
    table = edges.shape[1]
    pixels = LANES * sums.shape[2]
    offset = load(edges, at)
    slope = load(edges, table + at)
    half = load(edges, 2 * table + at) * 0.5
    bend = load(edges, 3 * table + at)
    area = splat(0, sums)
    starts = onwards(windows.starts, chunk * LANES)
    biases = onwards(windows.biases, chunk * LANES)
    upto = onwards(sums, MARGIN)
    values = onwards(sums, pixels + MARGIN)
    for i in range(rows):
        x = offset + slope * item(gains, i)
        start = item(starts, i)
        bias = item(biases, i)
        index = low_bits(x + bias)
        past = x - (x + bias - bias)
        left = lookup(values, start - 1, index, NEAR)
        right = lookup(values, start, index, NEAR)
        overhang = maximum(half - abs(past), 0)
        beyond = maximum(past, 0) + overhang * overhang * bend
        area += (lookup(upto, start, index, NEAR) + past * left + (right - left) * beyond) * item(
            gains, LANES + i
        )
        upto = onwards(upto, sums.shape[2])
        values = onwards(values, sums.shape[2])
    return area


@inline
def _add_band(
    bundle: Any,
    edges: NDArray,
    sums: NDArray,
    rows: int,
    width: int,
    gains: NDArray,
    windows: Windows,
    upto: NDArray,
    areas: NDArray,
    place: int,
) -> None:
    """Add a band's areas within the bundle's strips to those at `place`."""
    r = load(gains, 0)
    spread = bundle.spread
    store(gains, LANES, row_gain(bundle, r))
    gap = bundle.widest * max(
        abs(spread[0] + spread[1] * gains[0, 0]), abs(spread[0] + spread[1] * gains[0, rows - 1])
    )
    stride = int(min((WINDOW - 1 - 2 * ROUNDING) / gap + 1, LANES))
    first = last = 0
    for last in range(bundle.bins // stride + 1):
        at = bundle.start + last * stride
        _note(
            windows, last * LANES, clamp(rint(edges[1, at] * r + edges[0, at] - ROUNDING), -WINDOW, width + 1)
        )
        above = windows.starts[last * LANES]
        below = windows.starts[last * LANES + rows - 1]
        if max(above, below) < -1:  # the rays before these pass beside the band
            first = last
        if min(above, below) > width:
            break
    for chunk in range(first, last + 1):
        store(
            upto,
            chunk * stride,
            _areas_upto(sums, rows, gains, windows, chunk, edges, bundle.start + chunk * stride),
        )
    end = min((last + 1) * stride - 1, bundle.bins)
    for k in range(first * stride, end, LANES):
        area = where(ramp(r) < end - k, load(upto, k + 1) - load(upto, k), 0)
        store(areas, place + k, load(areas, place + k) + area)


@kernel
def _project(
    begin: int,
    end: int,
    first_view: int,
    last_view: int,
    images: NDArray,
    sinograms: NDArray,
    rays: Rays,
    sums: NDArray,
    gains: NDArray,
    windows: Windows,
    upto: NDArray,
    areas: NDArray,
) -> None:
    bundles = rays.bundles
    frame_starts = rays.frame_starts
    edges = rays.edges
    for n in range(begin, end):
        frame = n % (len(frame_starts) - 1)
        low = frame_starts[frame]
        high = frame_starts[frame + 1]
        while low < high and bundles[low].angle < first_view:
            low += 1
        while low < high and bundles[high - 1].angle >= last_view:
            high -= 1
        for way in range(2):
            height = images.shape[1 + way]
            width = images.shape[2 - way]
            for top in range(0, height, LANES):
                rows = min(LANES, height - top)
                summed = False
                store(gains, 0, ramp(gains) + (top + 0.5 - height / 2))
                for b in range(low, high):
                    if bundles[b].transposed == way:
                        if not summed:
                            _running_sums(images, n, way == 1, top, rows, sums)
                        summed = True
                        _add_band(
                            bundles[b],
                            edges,
                            sums,
                            rows,
                            width,
                            gains,
                            windows,
                            upto,
                            areas,
                            (b - low) * len(upto),
                        )
        for b in range(low, high):
            bundle = bundles[b]
            for k in range(bundle.bins):
                value = areas[b - low, k] * edges[4, bundle.start + k]
                areas[b - low, k] = 0
                sinograms[n, bundle.angle, bundle.first_bin + k * bundle.bin_step] = value


@inline
def _backproject_blocks(
    bundle: Any,
    values: NDArray,
    edges: NDArray,
    band: NDArray,
    windows: Windows,
    x: Any,
    r: Any,
    cuts: int,
    reach: int,
) -> None:
    """Add one bundle to a line of blocks, of which the first has the pixels `x` and `r`."""
    edges = onwards(edges, bundle.start)
    jumps = onwards(values, values.shape[2])
    down, along = (splat(WIDE, x), splat(0, x)) if bundle.transposed else (splat(0, x), splat(WIDE, x))
    edge = linear(bundle.edge, x, r)
    depth = linear(bundle.depth, x, r)
    edge_step = bundle.edge[1] * along + bundle.edge[2] * down
    depth_step = bundle.depth[1] * along + bundle.depth[2] * down
    edge, edge_step = edge - depth * 0.5, edge_step - depth_step * 0.5  # so that bins lie at whole numbers
    level = splat(bundle.spread[0], x)
    tilt = splat(bundle.spread[1], x)
    count = splat(0, x)
    side = x - 0.5
    for block in range(band.shape[1]):
        number = (edge + edge_step * count) / (depth + depth_step * count)
        base = windows.starts[np.uintp(block)] if reach else 0
        index = (
            low_bits(number + windows.biases[np.uintp(block)]) if reach else far_index(bundle, rint(number))
        )
        total = lookup(values, base, index, reach)
        for cut in range(cuts):
            total += lookup(jumps, base - cut, index, reach) * edge_cut(
                edges, base - cut, index, side, r, True, reach
            )
            total -= lookup(jumps, base + cut + 1, index, reach) * edge_cut(
                edges, base + cut + 1, index, side + 1, r, False, reach
            )
        store(band, 0, load(band, 0) + total * inverse_width(tilt * r + level))
        band = onwards(band, LANES)
        count = count + 1
        side = side + along
        r = r + down


@kernel
def _backproject(
    begin: int,
    end: int,
    sinograms: NDArray,
    images: NDArray,
    rays: Rays,
    values: NDArray,
    band: NDArray,
    windows: Windows,
) -> None:
    bundles, frame_starts, edges, pad = rays
    _, height, width = images.shape
    bands = -(-height // BAND)
    down, across = pixels(band)
    for n in range(begin // bands, -(-end // bands)):
        frame = n % (len(frame_starts) - 1)
        low = frame_starts[frame]
        high = frame_starts[frame + 1]
        for b in range(low, high):
            _tabulate(bundles[b], sinograms, n, edges, pad, values, b - low)
        for top in range(max(begin - n * bands, 0) * BAND, min(end - n * bands, bands) * BAND, BAND):
            rows = min(BAND, height - top)
            for b in range(low, high):
                bundle = bundles[b]
                own = onwards(values, (b - low) * 2 * values.shape[2] + pad)
                for line in range(-(-rows // TALL)):
                    for block in range(0, band.shape[1], LANES):
                        _note(
                            windows,
                            block,
                            least_edge(bundle, top + line * TALL, (ramp(band) + block) * WIDE, height, width),
                        )
                    x, r = oriented(bundle, down + (top + line * TALL), across, height, width)
                    blocks = onwards(band, line * band.shape[1] * LANES)
                    if bundle.cuts == 1 and 2 * bundle.radius < LANES - 1:
                        # The usual case has constants to fold, and each of its lookups loads one vector.
                        _backproject_blocks(bundle, own, edges, blocks, windows, x, r, 1, 1)
                    else:
                        _backproject_blocks(
                            bundle, own, edges, blocks, windows, x, r, bundle.cuts, bundle.reach
                        )
            _empty_band(band, images, n, top, rows)


@inline
def _tabulate(
    bundle: Any, sinograms: NDArray, n: int, edges: NDArray, pad: int, values: NDArray, b: int
) -> None:
    """Tabulate the weighted value of each bin, and the jump at each edge times its `bend`."""
    before = values[b, 0, 0]
    for k in range(values.shape[2] - pad):
        value = values[b, 0, 0]
        if k < bundle.bins:
            value = (
                sinograms[n, bundle.angle, bundle.first_bin + k * bundle.bin_step]
                * edges[4, bundle.start + k]
            )
        values[b, 0, pad + k] = value
        values[b, 1, pad + k] = (before - value) * edges[3, bundle.start + min(k, bundle.bins)]
        before = value


@inline
def _empty_band(band: NDArray, images: NDArray, n: int, top: int, rows: int) -> None:
    """Write the band into the image, and leave zeros."""
    width = images.shape[2]
    for i in range(rows):
        line = np.uintp(i // TALL)
        lane = i % TALL * WIDE
        row = np.uintp(top + i)
        for block in range(width // WIDE):
            for j in range(WIDE):
                images[n, row, np.uintp(block * WIDE + j)] = band[line, np.uintp(block), np.uintp(lane + j)]
        for j in range(width - width % WIDE, width):
            images[n, row, j] = band[line, j // WIDE, lane + j % WIDE]
    clear(band)
