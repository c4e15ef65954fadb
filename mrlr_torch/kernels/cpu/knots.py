"""Lay out a parallel beam's views for `shear`. Lengths are in pixels.

Views whose rays are flatter than 45° work on the transposed image. All rows see a view alike, but for a
shift along them: a whole number of pixels and a *phase*. So pixel j of a row lies in *column* j + shift. An
edge of a bin has two *knots*, the places where it enters and leaves a row, each with a column and a phase.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mrlr_torch.geometry import Geometry
from mrlr_torch.kernels.beams import pixel_vectors
from mrlr_torch.kernels.cpu.simd import LANES

LEAST_LEAN = 1e-12
"""A lesser slope is the rounding of a multiple of π / 2."""

AT_ONCE = 64
"""This many views are laid out at a time, so that their temporary arrays stay in the cache."""

VIEW = np.dtype(
    [
        ("transposed", "?"),
        ("reversed", "?"),  # its bins run against the rows
        ("lean", "f8"),  # from an edge's first knot to its second
        ("gain", "f8"),  # from the area within a strip to a line integral
    ],
    align=True,
)


class Knots(NamedTuple):
    """The tables of a parallel beam, with a line for each view of each frame.

    Edge k has the knots 2 k and 2 k + 1. Phases count from the middle of those that the rows have, which
    keeps their squares small.
    """

    views: NDArray
    columns: NDArray  # of each knot, plus `LANES`. Those beside the image are kept within `span`.
    phases: NDArray
    order: NDArray  # of the knots, by phase
    rows: NDArray  # by phase: each one's number, its shift, and how many knots come before it
    row_phases: NDArray
    span: int


def trace(geometry: Geometry, dtype: DTypeLike) -> Knots:
    """Lay out all the views."""
    vectors = pixel_vectors(geometry)
    tall, wide = geometry.image_shape[-2:]
    transposed = np.abs(vectors[:, 0, 0]) > np.abs(vectors[:, 0, 1])
    ray, centre, step = np.where(transposed[:, None, None], vectors[..., ::-1], vectors).transpose(1, 2, 0)
    height, width = np.where(transposed, [[wide], [tall]], [[tall], [wide]])
    slope = np.where(np.abs(ray[0] / ray[1]) < LEAST_LEAN, 0, ray[0] / ray[1])
    gap = step[0] - slope * step[1]
    lean = np.abs(slope).clip(LEAST_LEAN)
    start = centre[0] - slope * centre[1] + (width - np.abs(gap) * geometry.bins + lean * (height - 2)) / 2
    views = np.zeros(len(vectors), VIEW)
    views["transposed"] = transposed
    views["reversed"] = gap < 0
    views["lean"] = lean
    views["gain"] = geometry.pixel_size * np.hypot(1, slope) / np.abs(gap)

    knot = np.arange(2 * geometry.bins + 2)
    row = np.arange(max(tall, wide))
    knots = Knots(
        views,
        columns=np.empty((len(views), len(knot)), np.uint32),
        phases=np.empty((len(views), len(knot)), dtype),
        order=np.empty((len(views), len(knot)), np.uint32),
        rows=np.empty((len(views), 3, len(row)), np.int32),
        row_phases=np.empty((len(views), len(row)), dtype),
        span=((tall + wide) // LANES + 4 | 1) * LANES,  # an odd number of vectors spreads over the cache
    )
    for first in range(0, len(views), AT_ONCE):
        own = slice(first, first + AT_ONCE), None
        places = start[own] + knot // 2 * np.abs(gap[own]) + knot % 2 * lean[own]
        shifts = np.abs(slope[own] * np.where(slope[own] > 0, height[own] - 1 - row, row))
        _sort(knots, own[0], places, shifts, (lean[own] * (height[own] - 1)).clip(max=1) / 2)
    return knots


def _sort(knots: Knots, views: slice, places: NDArray, shifts: NDArray, middle: NDArray) -> None:
    """Fill in the lines of these views."""
    columns = np.floor(places)
    whole_shifts = np.floor(shifts)
    phases = places - columns - middle
    row_phases = shifts - whole_shifts - middle
    knots.columns[views] = (columns + LANES).clip(1, knots.span - 1)
    knots.phases[views] = phases
    merged = np.hstack([phases, row_phases]).argsort()
    are_rows = merged >= phases.shape[1]
    rows = merged[are_rows].reshape(shifts.shape) - phases.shape[1]
    before = are_rows.nonzero()[1].reshape(shifts.shape) - np.arange(shifts.shape[1])
    knots.order[views] = merged[~are_rows].reshape(phases.shape)
    knots.rows[views] = np.stack([rows, np.take_along_axis(whole_shifts, rows, 1), before], 1)
    knots.row_phases[views] = np.take_along_axis(row_phases, rows, 1)
