"""Lay out the strips of a fan or cone beam for the projection kernels.

A bin sees the strip between two lines, its *edges*. A *bundle* is a run of bins of one view whose
rays all cross the image's rows at 45° or steeper; the other rays make bundles for the transposed
image. So within a row an edge moves sideways by at most one pixel, which keeps the exact area
weights cheap. Lengths are in pixels, `x` counts from the image's left side, and `r` counts rows from
its middle. The edges of a bundle are ordered by growing `x`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mrlr_torch.geometry import Geometry
from mrlr_torch.kernels.beams import are_upright, cross, pixel_vectors
from mrlr_torch.kernels.cpu.simd import LANES, NEAR, WINDOW
from mrlr_torch.numerics import TINY

BLOCK = LANES // 4, 4
"""One vector has this many rows and columns of pixels. They see fewer bins than a line of pixels would."""

BUNDLE = np.dtype(
    [
        ("frame", "i8"),
        ("angle", "i8"),  # the number of its view within its frame
        ("transposed", "?"),
        ("bins", "i8"),  # how many
        ("first_bin", "i8"),
        ("bin_step", "i8"),  # 1 or -1
        ("start", "i8"),  # of its edges in the table
        ("cuts", "i8"),  # the most edges that cut a pixel on one side of its centre
        ("spread", "f8", 2),  # its strips' width in row r, up to a factor in `gain`: spread · (1, r)
        ("widest", "f8"),  # that factor for its widest strip
        ("edge", "f8", 3),  # a point lies on edge number (edge · (1, x, r)) / (depth · (1, x, r))
        ("depth", "f8", 3),  # 1 / magnification
        ("radius", "f8"),  # no pixel of a block lies more edges than this from the block's centre
        ("reach", "i8"),  # of the lookups for a block
    ],
    align=True,
)

LEEWAY = 1.05
"""The safety factor on a bundle's `radius`, which is found from samples."""

ROUNDING = 0.01
"""Float32 errs by less than this in a place on the image or the detector."""

EDGES_AT_ONCE = 1 << 16
"""This many edges are laid out at a time, since each takes 160 bytes on the way."""

LEAST_LEAN = 1e-12
"""A floor under the magnitude of an edge's slope, since its `bend` is the inverse."""

CUTS_ROUNDING = 1e-9
"""A count of cuts that is no more than this above a whole number is not rounded up."""


class Rays(NamedTuple):
    """The bundles of a scan, and a table of their edges.

    The table's rows are:
        offset, slope: The edge crosses the middle of row r at x = offset + slope · r.
        lean, bend: |slope|, kept within (0, 1], and 1 / (2 lean).
        gain: From the area within the strip that follows the edge, to a line integral.
    """

    bundles: NDArray
    frame_starts: NDArray  # frame t has bundles[frame_starts[t] : frame_starts[t + 1]]
    edges: NDArray
    pad: int  # zeros before and after each bundle's edges


def trace(geometry: Geometry, dtype: DTypeLike) -> Rays:
    """Lay out all the rays."""
    vectors = pixel_vectors(geometry)
    upright = are_upright(geometry, vectors)
    chosen = np.stack([upright, ~upright], 1).reshape(-1, geometry.bins)
    change = np.diff(np.pad(chosen, [(0, 0), (1, 1)]).astype(np.int8))
    run, low = np.nonzero(change > 0)
    _, high = np.nonzero(change < 0)
    view, transposed = np.divmod(run, 2)
    source, centre, step = np.stack([vectors, vectors[..., ::-1]])[transposed, view].transpose(1, 0, 2)
    height, width = (np.take(geometry.image_shape[-2:], axis) for axis in (transposed, 1 - transposed))
    middle = centre + ((low + high - geometry.bins) / 2)[:, None] * step
    heading = middle - source
    forwards = cross(step, heading) * heading[:, 1] > 0

    bundles = np.zeros(len(view), BUNDLE)
    bundles["frame"], bundles["angle"] = np.divmod(view, geometry.views)
    bundles["transposed"] = transposed
    bundles["bins"] = high - low
    bundles["first_bin"] = np.where(forwards, low, high - 1)
    bundles["bin_step"] = np.where(forwards, 1, -1)
    corner = centre + (np.where(forwards, low, high) - geometry.bins / 2)[:, None] * step  # of edge 0
    step = step * bundles["bin_step"][:, None]

    def affine(normal: NDArray, origin: NDArray, divisor: NDArray) -> NDArray:
        """Return the coefficients on (1, x, r) of `cross(point - origin, normal) / divisor`."""
        constant = cross(np.outer(width, [-0.5, 0]) - origin, normal)
        return np.stack([constant, normal[:, 1], -normal[:, 0]], -1) / divisor[:, None]

    bundles["edge"] = affine(corner - source, source, cross(step, corner - source))
    bundles["depth"] = affine(step, source, cross(corner - source, step))
    bundles["spread"] = np.sign(heading[:, 1:]) * np.stack([-source[:, 1], np.ones(len(view))], -1)
    _measure_footprints(bundles, height, width)

    # One entry for each edge of each bundle.
    pad = WINDOW + 2 + 2 * int(bundles["cuts"].max(initial=0))
    counts = bundles["bins"] + 1
    bundles["start"] = np.cumsum(counts + pad) - counts
    edges = np.zeros((5, counts.sum() + pad * (len(view) + 1)), dtype)
    for some in np.array_split(np.arange(len(view)), 1 + counts.sum() // EDGES_AT_ONCE):
        owner = np.repeat(some, counts[some])
        number = np.arange(len(owner)) - np.repeat(np.cumsum(counts[some]) - counts[some], counts[some])
        point = corner[owner] + number[:, None] * step[owner]
        direction = point - source[owner]
        slope = direction[:, 0] / np.where(direction[:, 1] == 0, TINY, direction[:, 1])
        offset = point[:, 0] - slope * point[:, 1] + width[owner] / 2
        inner = number < bundles["bins"][owner]
        gap = np.where(inner, np.abs(np.diff(slope, append=0)), np.inf)
        gain = geometry.pixel_size * np.hypot(1, (slope + np.roll(slope, -1)) / 2) / gap
        np.maximum.at(bundles["widest"], owner[inner], gap[inner])
        lean = np.clip(np.abs(slope), LEAST_LEAN, 1)
        edges[:, bundles["start"][owner] + number] = offset, slope, lean, 0.5 / lean, gain
    frame_starts = np.searchsorted(bundles["frame"], np.arange(geometry.frames + 1))
    return Rays(bundles, frame_starts, edges, pad)


def _measure_footprints(bundles: NDArray, height: NDArray, width: NDArray) -> None:
    """Fill in how fast the edge number changes across the image, from samples of its gradient."""
    x, r = (part.ravel() for part in np.meshgrid(np.linspace(0, 1, 5), np.linspace(-0.5, 0.5, 5)))
    points = np.stack([np.ones(x.size), x, r])
    sizes = np.stack([np.ones(len(width)), width, height], 1)
    edge = bundles["edge"]
    depth = bundles["depth"]
    depths = (depth * sizes) @ points
    number = (edge * sizes) @ points / depths
    along, down = (np.abs(edge[:, [i]] - number * depth[:, [i]]) / depths for i in (1, 2))
    bundles["cuts"] = np.ceil((along + down).max(1) / 2 - CUTS_ROUNDING).clip(min=1)
    across, through = (
        np.take(BLOCK, axis)[:, None] - 1 for axis in (1 - bundles["transposed"], 1 * bundles["transposed"])
    )
    bundles["radius"] = LEEWAY * (along * across + down * through).max(1) / 2 + ROUNDING
    bundles["reach"] = np.where(2 * bundles["radius"] < WINDOW - 1, NEAR, 0)
