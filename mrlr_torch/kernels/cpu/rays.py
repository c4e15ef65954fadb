"""Lay out the strips of a scan for the projection kernels.

A bin sees the strip between two lines, its *edges*. A *bundle* is a run of bins of one view whose
rays all cross the image's rows at 45° or steeper; the other rays make bundles for the transposed
image. So within a row an edge moves sideways by at most one pixel, which keeps the exact area
weights cheap. Lengths are in pixels, `x` counts from the image's left side, and `r` counts rows from
its middle. The edges of a bundle are ordered by growing `x`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mrlr_torch.geometry import DivergentBeam, Geometry
from mrlr_torch.kernels.beams import are_upright, cross, pixel_vectors
from mrlr_torch.kernels.cpu.simd import LANES, WINDOW

BUNDLE = np.dtype(
    [
        ("angle", "i8"),  # the number of its view within its frame
        ("bins", "i8"),  # how many
        ("first_bin", "i8"),
        ("bin_step", "i8"),  # 1 or -1
        ("start", "i8"),  # of its edges in the table
        ("cuts", "i8"),  # the most edges that cut a pixel on one side of its centre
        ("spread", "f8", 2),  # its strips' width in row r, up to a factor in `gain`: spread · (1, r)
        ("edge", "f8", 3),  # a point lies on edge number (edge · (1, x, r)) / (depth · (1, x, r))
        ("depth", "f8", 3),  # 1 / magnification
        ("stride", "i8"),  # how many bins stay within a window of pixels; 0 if too few to be of use
        ("narrow_pixels", "?"),  # a vector of pixels stays within a window of bins
    ],
    align=True,
)


class Rays(NamedTuple):
    """The bundles of one orientation, and a table of their edges.

    The table's rows are:
        offset, slope: The edge crosses the middle of row r at x = offset + slope · r.
        lean, bend: |slope|, kept within (0, 1], and 1 / (2 lean).
        gain: From the area within the strip that follows the edge, to a line integral.
    """

    bundles: NDArray
    frame_starts: NDArray  # frame t has bundles[frame_starts[t] : frame_starts[t + 1]]
    edges: NDArray
    pad: int  # zeros before and after each bundle's edges
    diverging: bool


def trace(geometry: Geometry, dtype: DTypeLike) -> tuple[Rays, Rays]:
    """The bundles for the image, and those for its transpose."""
    vectors = pixel_vectors(geometry)
    height, width = geometry.image_shape[-2:]
    upright = are_upright(geometry, vectors)
    return (
        _bundle(geometry, vectors, upright, height, width, dtype),
        _bundle(geometry, vectors[..., ::-1], ~upright, width, height, dtype),
    )


def _bundle(
    geometry: Geometry, vectors: NDArray, chosen: NDArray, height: int, width: int, dtype: DTypeLike
) -> Rays:
    change = np.diff(np.pad(chosen, [(0, 0), (1, 1)]).astype(np.int8))
    (view, low), (_, high) = np.nonzero(change > 0), np.nonzero(change < 0)
    source, centre, step = vectors[view].transpose(1, 0, 2)
    diverging = isinstance(geometry, DivergentBeam)
    middle = centre + ((low + high - geometry.bins) / 2)[:, None] * step
    heading = middle - source if diverging else -source
    forwards = cross(step, heading) * heading[:, 1] > 0

    bundles = np.zeros(len(view), BUNDLE)
    bundles["angle"], bundles["bins"] = view % geometry.views, high - low
    bundles["first_bin"], bundles["bin_step"] = np.where(forwards, low, high - 1), np.where(forwards, 1, -1)
    corner = centre + (np.where(forwards, low, high) - geometry.bins / 2)[:, None] * step  # of edge 0
    step = step * bundles["bin_step"][:, None]

    def affine(normal: NDArray, origin: NDArray, divisor: NDArray) -> NDArray:
        """The coefficients on (1, x, r) of `cross(point - origin, normal) / divisor`."""
        constant = cross(np.array([-width / 2, 0]) - origin, normal)
        return np.stack([constant, normal[:, 1], -normal[:, 0]], -1) / divisor[:, None]

    if diverging:
        bundles["edge"] = affine(corner - source, source, cross(step, corner - source))
        bundles["depth"] = affine(step, source, cross(corner - source, step))
        bundles["spread"] = np.sign(heading[:, 1:]) * np.stack([-source[:, 1], np.ones(len(view))], -1)
    else:
        bundles["edge"] = affine(heading, corner, cross(step, heading))
        bundles["depth"][:, 0] = bundles["spread"][:, 0] = 1
    _measure_footprints(bundles, height, width)

    # One entry for each edge of each bundle.
    pad = WINDOW + 2 + 2 * int(bundles["cuts"].max(initial=0))
    counts = bundles["bins"] + 1
    bundles["start"] = np.cumsum(counts + pad) - counts
    owner = np.repeat(np.arange(len(view)), counts)
    number = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    point = corner[owner] + number[:, None] * step[owner]
    direction = point - source[owner] if diverging else heading[owner]
    slope = direction[:, 0] / np.where(direction[:, 1] == 0, 1e-30, direction[:, 1])
    offset = point[:, 0] - slope * point[:, 1] + width / 2
    inner = number < bundles["bins"][owner]
    gap = np.where(inner, np.abs(np.diff(slope if diverging else offset, append=0)), np.inf)
    gain = geometry.pixel_size * np.hypot(1, (slope + np.roll(slope, -1)) / 2) / gap

    widest = np.zeros(len(view))
    np.maximum.at(widest, owner[inner], gap[inner])
    widest *= bundles["spread"] @ [1, 0] + np.abs(bundles["spread"][:, 1]) * height / 2
    stride = np.minimum((WINDOW - 5) // widest, LANES - 1)
    bundles["stride"] = np.where(stride >= LANES // 4, stride, 0)

    edges = np.zeros((5, len(owner) + pad * (len(view) + 1)), dtype)
    lean = np.clip(np.abs(slope), 1e-12, 1)
    edges[:, bundles["start"][owner] + number] = offset, slope, lean, 0.5 / lean, gain
    frame_starts = np.searchsorted(view // geometry.views, np.arange(geometry.frames + 1))
    return Rays(bundles, frame_starts, edges, pad, diverging)


def _measure_footprints(bundles: NDArray, height: int, width: int) -> None:
    """Fill in how fast the edge number changes across the image, from samples of its gradient."""
    x, r = np.meshgrid(np.linspace(0, width, 5), np.linspace(-height / 2, height / 2, 5))
    points = np.stack([np.ones(x.size), x.ravel(), r.ravel()])
    edge, depth = bundles["edge"], bundles["depth"]
    number = (edge @ points) / (depth @ points)
    along, down = (np.abs(edge[:, [i]] - number * depth[:, [i]]) / (depth @ points) for i in (1, 2))
    bundles["cuts"] = np.ceil((along + down).max(1, initial=0) / 2 - 1e-9)
    bundles["narrow_pixels"] = along.max(1, initial=0) * LANES + 2 * bundles["cuts"] + 4 <= WINDOW
