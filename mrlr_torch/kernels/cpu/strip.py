"""2D projection with exact strip areas. Both directions gather, so both vectorise.

Forwards, a bin takes from each row the difference of the row's running sum at its two edges.
Backwards, a pixel takes the bin under its centre, and for each edge that cuts it the jump to the next
bin times the area cut off. These are the same weights, summed by parts.

The offsets of a band's lookups are worked out beforehand, all at once: in the innermost loops they
would stall the loads.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.rays import Rays
from mrlr_torch.kernels.cpu.runtime import inline, kernel, shares, spread
from mrlr_torch.kernels.cpu.simd import (
    LANES,
    WINDOW,
    aligned_zeros,
    clamp,
    floor,
    load,
    lookup,
    maximum,
    next_lane,
    ramp,
    rint,
    splat,
    store,
    to_index,
    where,
)

MARGIN = WINDOW + 2


def project(images: NDArray, sinograms: NDArray, rays: tuple[Rays, Rays]) -> None:
    """Fill `sinograms` `(N, views, bins)` from `images` `(N, H, W)`; image n is frame n % T."""
    pieces = -(-4 * torch.get_num_threads() // max(1, len(images)))  # few images share out their views too

    def both_ways(*task: int) -> None:
        for transposed in (False, True):
            _project(*task, pieces, images, transposed, sinograms, rays[transposed])

    spread(both_ways, [(*share, piece) for share in shares(len(images)) for piece in range(pieces)])


def backproject(sinograms: NDArray, images: NDArray, rays: tuple[Rays, Rays]) -> None:
    """The adjoint of `project`."""
    for transposed in (False, True):
        bands = len(images) * -(-images.shape[1 + transposed] // LANES)
        spread(_backproject, shares(bands, 4), sinograms, images, transposed, rays[transposed])


@inline
def cut_off(depth: Any, lean: Any, bend: Any) -> Any:
    """The area that an edge cuts off a pixel, if it reaches `depth` into it and moves `lean` across a row."""
    corner = clamp(depth, 0, lean)
    return corner * bend * (2 * depth - corner)


@inline
def row_gain(bundle: Any, r: Any) -> Any:
    """The part of the weights that depends on the row. It is 0 behind the source."""
    width = bundle.spread[1] * r + bundle.spread[0]
    return where(width > 0.5, 1 / width, 0)


@inline
def _running_sums(image: NDArray, top: int, rows: int, sums: NDArray) -> None:
    """`sums[i, MARGIN + j]` is the sum of the first j pixels of row `top + i`."""
    width = image.shape[1]
    for i in range(0, rows, 4):  # four rows at a time, to hide the latency of the additions
        a, b, c, d = (
            image[top + i],
            image[top + min(i + 1, rows - 1)],
            image[top + min(i + 2, rows - 1)],
            image[top + min(i + 3, rows - 1)],
        )
        p = q = r = s = sums[0, 0]
        for j in range(width):
            p, q, r, s = p + a[j], q + b[j], r + c[j], s + d[j]
            at = MARGIN + 1 + j
            sums[i, at], sums[i + 1, at], sums[i + 2, at], sums[i + 3, at] = p, q, r, s
    for i in range(rows):
        for at in range(
            i * sums.shape[1] + MARGIN + width + 1, i * sums.shape[1] + 2 * MARGIN + width, LANES
        ):
            store(sums, at, sums[i, MARGIN + width])


@inline
def _strip_areas(
    sums: NDArray, width: int, rows: int, band: NDArray, bases: NDArray, edges: Any, near: bool
) -> Any:
    """What a band of rows has between each of a vector of edges and the next."""
    offset, slope, lean, bend = edges
    area = splat(0, sums)
    for i in range(rows):
        x = offset + slope * band[0, i]
        border = rint(x)
        index = to_index(border) - bases[i] if near else to_index(clamp(border, -1, width + 1))
        start = i * sums.shape[1] + MARGIN + (bases[i] if near else 0)
        middle = lookup(sums, start, index, near)
        left, right = (
            middle - lookup(sums, start, index - 1, near),
            lookup(sums, start, index + 1, near) - middle,
        )
        past = x - border
        overhang = maximum(lean * 0.5 - abs(past), 0)
        upto = middle + past * left + (right - left) * (maximum(past, 0) + overhang * overhang * bend)
        area += (next_lane(upto) - upto) * band[1, i]
    return area


@kernel
def _project(
    begin: int,
    end: int,
    piece: int,
    pieces: int,
    images: NDArray,
    transposed: bool,
    sinograms: NDArray,
    rays: Rays,
) -> None:
    bundles, frame_starts, edges = rays.bundles, rays.frame_starts, rays.edges
    height, width = (images.shape[2], images.shape[1]) if transposed else images.shape[1:]
    sums = np.zeros((LANES, width + 2 * MARGIN + LANES), images.dtype)
    band, bases = np.empty((2, LANES), images.dtype), np.empty(sinograms.shape[2] * 4 + LANES, np.int32)
    table = edges.shape[1]
    for n in range(begin, end):
        frame = n % (len(frame_starts) - 1)
        own = bundles[frame_starts[frame] + piece : frame_starts[frame + 1] : pieces]
        areas = np.zeros((len(own), sinograms.shape[2] + LANES), images.dtype)
        for top in range(0, height if len(own) else 0, LANES):
            rows, r = min(LANES, height - top), ramp(band) + (top + 0.5 - height / 2)
            if transposed:
                _running_sums(images[n].T, top, rows, sums)
            else:
                _running_sums(images[n], top, rows, sums)
            store(band, 0, r)
            for b, bundle in enumerate(own):
                store(band, LANES, row_gain(bundle, r))
                stride = bundle.stride or LANES - 1
                starts = range(bundle.start, bundle.start + bundle.bins, stride)
                for chunk, at in enumerate(starts):
                    store(
                        bases,
                        chunk * LANES,
                        to_index(clamp(rint(edges[0, at] + edges[1, at] * r) - 2, -MARGIN, width + 1)),
                    )
                for chunk, at in enumerate(starts):
                    above, below = bases[chunk * LANES], bases[chunk * LANES + rows - 1]
                    if bundle.stride and (max(above, below) == -MARGIN or min(above, below) > width):
                        continue  # these rays pass beside the band
                    some = (
                        load(edges, at),
                        load(edges, table + at),
                        load(edges, 2 * table + at),
                        load(edges, 3 * table + at),
                    )
                    if bundle.stride:
                        area = _strip_areas(sums, width, rows, band, bases[chunk * LANES :], some, True)
                    else:
                        area = _strip_areas(sums, width, rows, band, bases, some, False)
                    place = b * areas.shape[1] + at - bundle.start
                    store(areas, place, load(areas, place) + where(ramp(area) < stride, area, 0))
        for b, bundle in enumerate(own):
            for k in range(bundle.bins):
                value = areas[b, k] * edges[4, bundle.start + k]
                sinograms[n, bundle.angle, bundle.first_bin + k * bundle.bin_step] = value


@inline
def edge_number(bundle: Any, x: Any, r: Any, diverging: bool) -> Any:
    """Where the ray through (x, r) lies among the bundle's edges."""
    number = bundle.edge[2] * r + (bundle.edge[1] * x + bundle.edge[0])
    return number / (bundle.depth[2] * r + (bundle.depth[1] * x + bundle.depth[0])) if diverging else number


@inline
def edge_cut(edges: NDArray, start: int, index: Any, x: Any, r: Any, side: int, near: bool) -> Any:
    """The area that an edge on this side (-1 or 1) of a pixel's centre cuts off the pixel."""
    table = edges.shape[1]
    place = lookup(edges, start, index, near) + lookup(edges, start + table, index, near) * r
    lean, bend = lookup(edges, start + 2 * table, index, near), lookup(edges, start + 3 * table, index, near)
    return cut_off(lean * 0.5 + 0.5 + side * (x - place), lean, bend)


@inline
def _smear(
    bundle: Any,
    values: NDArray,
    edges: NDArray,
    band: NDArray,
    bases: NDArray,
    rows: NDArray,
    pad: int,
    cuts: int,
    near: bool,
    diverging: bool,
) -> None:
    """Add one bundle to a band of rows, which is stored as squares of `LANES` by `LANES` pixels."""
    start, bins = bundle.start, bundle.bins
    lean, bend = splat(edges[2, start], band), splat(edges[3, start], band)
    pitch = splat(1 / bundle.edge[1], band)
    for square in range(len(band)):
        number = edge_number(bundle, splat(square * LANES + 0.5, band), load(rows, 0), diverging)
        store(bases, square * LANES, to_index(clamp(floor(number) - (cuts + 1), -pad, bins)))
    edge, depth = bundle.edge, bundle.depth
    edge_down, depth_down = splat(edge[2], band), splat(depth[2], band)
    for square in range(len(band)):
        x = ramp(band) + (square * LANES + 0.5)
        edge_across, depth_across = edge[1] * x + edge[0], depth[1] * x + depth[0]
        for i in range(LANES):
            r, base = rows[0, i], bases[square * LANES + i] if near else 0
            number = edge_down * r + edge_across
            if diverging:
                number = number / (depth_down * r + depth_across)
            under = floor(number)
            index = to_index(under) - base if near else to_index(clamp(under, -cuts - 1, bins + cuts))
            total = before = after = lookup(values, pad + base, index, near)
            for cut in range(cuts):
                if diverging:
                    left = edge_cut(edges, start + base, index - cut, x, r, -1, near)
                    right = edge_cut(edges, start + base, index + (cut + 1), x, r, 1, near)
                else:
                    left = cut_off(lean * 0.5 + 0.5 - cut * pitch - (number - under) * pitch, lean, bend)
                    right = cut_off(
                        lean * 0.5 + 0.5 - (cut + 1) * pitch + (number - under) * pitch, lean, bend
                    )
                earlier = lookup(values, pad + base, index - (cut + 1), near)
                later = lookup(values, pad + base, index + (cut + 1), near)
                total = total + (earlier - before) * left + (later - after) * right
                before, after = earlier, later
            at = (square * LANES + i) * LANES
            store(band, at, load(band, at) + total * rows[1, i])


@kernel
def _backproject(
    begin: int,
    end: int,
    sinograms: NDArray,
    images: NDArray,
    transposed: bool,
    rays: Rays,
) -> None:
    bundles, frame_starts, edges, pad, diverging = rays
    height, width = (images.shape[2], images.shape[1]) if transposed else images.shape[1:]
    bands, squares = -(-height // LANES), -(-width // LANES)
    band = aligned_zeros(squares * LANES**2, images).reshape(squares, LANES, LANES)
    rows, bases = np.empty((2, LANES), images.dtype), np.empty(squares * LANES, np.int32)
    for n in range(begin // bands, -(-end // bands)):
        frame = n % (len(frame_starts) - 1)
        own = bundles[frame_starts[frame] : frame_starts[frame + 1]]
        if transposed and len(own) == 0:
            continue
        values = np.zeros((len(own), sinograms.shape[2] + 2 * pad + 1), images.dtype)
        for b, bundle in enumerate(own):
            for k in range(bundle.bins):
                value = sinograms[n, bundle.angle, bundle.first_bin + k * bundle.bin_step]
                values[b, pad + k] = value * edges[4, bundle.start + k]
        for top in range(max(begin - n * bands, 0) * LANES, min(end - n * bands, bands) * LANES, LANES):
            r = ramp(rows) + (top + 0.5 - height / 2)
            store(rows, 0, r)
            for b, bundle in enumerate(own):
                store(rows, LANES, row_gain(bundle, r))
                cuts, near = bundle.cuts, bundle.narrow_pixels
                if cuts > 1 or not near:
                    _smear(bundle, values[b], edges, band, bases, rows, pad, cuts, near, diverging)
                elif diverging:  # the usual cases, with constants for the compiler to fold
                    _smear(bundle, values[b], edges, band, bases, rows, pad, 1, True, True)
                else:
                    _smear(bundle, values[b], edges, band, bases, rows, pad, 1, True, False)
            _empty_band(band, images, n, top, transposed)


@inline
def _empty_band(band: NDArray, images: NDArray, n: int, top: int, transposed: bool) -> None:
    """Write the band into the image, or add it to its transpose, and leave zeros."""
    _, height, width = images.shape
    lanes = to_index(ramp(band))
    for square in range(len(band)):
        row, column = (square * LANES, top) if transposed else (top, square * LANES)
        for i in range(min(LANES, height - row)):
            at = (n * height + row + i) * width + column
            if column + LANES > width:
                for j in range(width - column):
                    value = (
                        images[n, row + i, column + j] + band[square, j, i]
                        if transposed
                        else band[square, i, j]
                    )
                    images[n, row + i, column + j] = value
            elif transposed:
                store(
                    images, at, load(images, at) + lookup(band, square * LANES**2 + i, lanes * LANES, False)
                )
            else:
                store(images, at, load(band, (square * LANES + i) * LANES))
    for at in range(0, band.size, LANES):
        store(band, at, 0)
