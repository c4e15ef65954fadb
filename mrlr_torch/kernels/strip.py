"""2D projection with exact strip areas. Both directions gather, so both vectorise.

Forwards, a bin takes from each row the difference of the row's running sum at its two edges.
Backwards, a pixel takes from each edge that cuts it the jump between the two bins, times its share
of area beyond the edge. These are the same weights, summed by parts.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.rays import Rays
from mrlr_torch.kernels.runtime import inline, kernel, shares, spread
from mrlr_torch.kernels.simd import (
    LANES,
    WINDOW,
    copysign,
    first,
    floor,
    load,
    lookup,
    maximum,
    minimum,
    next_lane,
    ramp,
    rint,
    splat,
    store,
    to_index,
)

BAND = 16
"""Rows that are worked on together, in the first-level cache."""

MARGIN = WINDOW + 2


def project(images: NDArray, sinograms: NDArray, rays: tuple[Rays, Rays]) -> None:
    """Fill `sinograms` `(N, views, bins)` from `images` `(N, H, W)`; image n is frame n % T."""
    pieces = -(-len(shares(1 << 20)) // max(1, len(images)))  # few images share out their views as well
    tasks = [(*share, piece, pieces) for share in shares(len(images)) for piece in range(pieces)]
    for transposed in (False, True):
        spread(_project, tasks, images, transposed, sinograms, *rays[transposed])


def backproject(sinograms: NDArray, images: NDArray, rays: tuple[Rays, Rays]) -> None:
    """The adjoint of `project`."""
    for transposed in (False, True):
        bands = len(images) * -(-images.shape[1 + transposed] // BAND)
        spread(_backproject, shares(bands), sinograms, images, transposed, *rays[transposed])


@inline
def locate(place: Any, low: int, high: int, near: bool) -> tuple[int, Any]:
    """Split growing whole numbers into an offset and indices for `lookup`, within constant padding."""
    if near:
        offset = min(max(int(first(place)), low), high)
        return offset, to_index(place) - offset
    return 0, to_index(minimum(maximum(place, low), high))


@inline
def rounding(distance: Any, slope: Any, bend: Any) -> Any:
    """What a slanted edge adds to the ramp `max(distance, 0)`, averaged over the height of a row."""
    overhang = maximum(minimum(abs(slope), 1) * 0.5 - abs(distance), 0)
    return overhang * overhang * bend


@inline
def share_beyond(distance: Any, slope: Any, bend: Any) -> Any:
    """The share of a pixel's area beyond an edge that passes `distance` before its centre."""
    return minimum(maximum(distance + 0.5, 0), 1) - copysign(
        rounding(abs(distance) - 0.5, slope, bend), distance
    )


@inline
def row_gain(bundle: Any, r: float) -> float:
    """The part of the weights that depends on the row. It is 0 behind the source."""
    width = bundle.spread[0] + bundle.spread[1] * r
    return 1 / width if width > 0.5 else 0.0


@inline
def _running_sums(image: NDArray, top: int, rows: int, sums: NDArray) -> None:
    """`sums[i, MARGIN + j]` is the sum of the first j pixels of row `top + i`."""
    width = image.shape[1]
    for j in range(width):
        for i in range(rows):
            sums[np.uintp(i), np.uintp(MARGIN + j + 1)] = (
                sums[np.uintp(i), np.uintp(MARGIN + j)] + image[np.uintp(top + i), np.uintp(j)]
            )
    for i in range(rows):
        sums[i, MARGIN + width + 1 :] = sums[i, MARGIN + width]


@kernel
def _project(
    begin: int,
    end: int,
    piece: int,
    pieces: int,
    images: NDArray,
    transposed: bool,
    sinograms: NDArray,
    bundles: NDArray,
    frame_starts: NDArray,
    offsets: NDArray,
    slopes: NDArray,
    bends: NDArray,
    gains: NDArray,
    pad: int,
    diverging: bool,
) -> None:
    for n in range(begin, end):
        frame = n % (len(frame_starts) - 1)
        own = bundles[frame_starts[frame] + piece : frame_starts[frame + 1] : pieces]
        if len(own) == 0:
            continue
        image = images[n].T if transposed else images[n]
        height, width = image.shape
        sums = np.zeros((BAND, width + 2 * MARGIN + 1), images.dtype)
        areas = np.zeros((len(own), sinograms.shape[2] + LANES), images.dtype)
        heights, scales = np.empty(BAND, images.dtype), np.empty(BAND, images.dtype)
        for top in range(0, height, BAND):
            rows = min(BAND, height - top)
            _running_sums(image, top, rows, sums)
            for b, bundle in enumerate(own):
                near = bundle.narrow_bins
                for i in range(rows):
                    heights[i] = top + i + 0.5 - height / 2
                    scales[i] = row_gain(bundle, heights[i])
                for k in range(0, bundle.bins, LANES - 1):
                    at = bundle.start + k
                    offset, slope, bend = load(offsets, at), load(slopes, at), load(bends, at)
                    area = splat(0, sums)
                    for i in range(rows):
                        x = offset + slope * heights[i]
                        border = rint(x)
                        base, index = locate(border - 1, -MARGIN, width, near)
                        base += i * sums.shape[1] + MARGIN
                        middle = lookup(sums, base, index + 1, near)
                        left = middle - lookup(sums, base, index, near)
                        right = lookup(sums, base, index + 2, near) - middle
                        past = x - border
                        upto = (
                            middle
                            + past * left
                            + (right - left) * (maximum(past, 0) + rounding(past, slope, bend))
                        )
                        area += (next_lane(upto) - upto) * scales[i]
                    at = b * areas.shape[1] + k
                    store(areas, at, load(areas, at) + area)
        for b, bundle in enumerate(own):
            for k in range(bundle.bins):
                value = areas[b, k] * gains[bundle.start + k]
                sinograms[n, bundle.angle, bundle.first_bin + k * bundle.bin_step] = value


@kernel
def _backproject(
    begin: int,
    end: int,
    sinograms: NDArray,
    images: NDArray,
    transposed: bool,
    bundles: NDArray,
    frame_starts: NDArray,
    offsets: NDArray,
    slopes: NDArray,
    bends: NDArray,
    gains: NDArray,
    pad: int,
    diverging: bool,
) -> None:
    height, width = (images.shape[2], images.shape[1]) if transposed else images.shape[1:]
    bands = -(-height // BAND)
    band = np.empty((BAND, width + LANES), images.dtype)
    for n in range(begin // bands, -(-end // bands)):
        frame = n % (len(frame_starts) - 1)
        own = bundles[frame_starts[frame] : frame_starts[frame + 1]]
        if transposed and len(own) == 0:
            continue
        values = np.zeros((len(own), sinograms.shape[2] + 2 * pad + 1), images.dtype)
        for b, bundle in enumerate(own):
            for k in range(bundle.bins):
                value = sinograms[n, bundle.angle, bundle.first_bin + k * bundle.bin_step]
                values[b, pad + k] = value * gains[bundle.start + k]
        for top in range(max(begin - n * bands, 0) * BAND, min(end - n * bands, bands) * BAND, BAND):
            rows = min(BAND, height - top)
            band[:] = 0
            for b, bundle in enumerate(own):
                near, taps, start, bins = bundle.narrow_pixels, bundle.taps, bundle.start, bundle.bins
                mine = b * values.shape[1] + pad
                slope, bend = splat(slopes[start], band), splat(bends[start], band)
                edge_step, depth_step = splat(bundle.edge[1], band), splat(bundle.depth[1], band)
                reach = splat(bundle.reach, band)
                for i in range(rows):
                    r = top + i + 0.5 - height / 2
                    scale = splat(row_gain(bundle, r), band)
                    if first(scale) == 0:
                        continue
                    edge = splat(bundle.edge[0] + bundle.edge[2] * r, band)
                    depth = splat(bundle.depth[0] + bundle.depth[2] * r, band)
                    x = ramp(band) + 0.5
                    for at in range(i * band.shape[1], i * band.shape[1] + width, LANES):
                        number = edge + edge_step * x
                        if diverging:
                            number = number / (depth + depth_step * x)
                        base, index = locate(floor(number - reach), -pad, bins, near)
                        total = before = lookup(values, mine + base, index, near)
                        for _ in range(taps):
                            index += 1
                            if diverging:
                                slope = lookup(slopes, start + base, index, near)
                                bend = lookup(bends, start + base, index, near)
                            distance = x - (lookup(offsets, start + base, index, near) + slope * r)
                            after = lookup(values, mine + base, index, near)
                            total += (after - before) * share_beyond(distance, slope, bend)
                            before = after
                        store(band, at, load(band, at) + total * scale)
                        x += LANES
            if transposed:
                for j in range(width):
                    line = images[n, j, top : top + rows]
                    for i in range(rows):
                        line[i] += band[i, j]
            else:
                for i in range(rows):
                    for j in range(width):
                        images[n, top + i, j] = band[i, j]
