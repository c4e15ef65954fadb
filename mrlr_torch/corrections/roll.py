"""Correct the detector's roll about the beam, which puts each row's centre of rotation in another column."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import affine_transform

from mrlr_torch.corrections.axis import PRECISE, measure_axis
from mrlr_torch.corrections.base import Correction
from mrlr_torch.corrections.significance import SHADED, significant
from mrlr_torch.errors import InputError
from mrlr_torch.scan.views import Block, Views

BANDS = 8
"""The centre of rotation is found in each of this many bands of rows."""

FEWEST_BANDS = 3
"""A line through fewer centres of rotation than this leaves no residual by which to judge it."""

SPLINE_REACH = 8
"""A cubic spline's value hardly depends on rows that are further away than this."""


@dataclass(frozen=True, eq=False)
class Tilt(Correction, name="tilt"):
    """The correction of the detector's roll. It rotates each view until the rotation axis is upright.

    Attributes:
        slope: By how many columns the centre of rotation moves from one row to the next.
    """

    needs_circle = True

    slope: float

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Self | None:
        if len(views.rows) < 2 * BANDS:
            return None
        rows, columns, doubts = _centres_of_rotation(views).T
        if len(rows) < FEWEST_BANDS:
            return None
        line = np.polyfit(rows, columns, 1)
        slope = line[0]
        error = max(np.median(doubts), np.abs(np.polyval(line, rows) - columns).max())
        proved = abs(slope) * np.ptp(rows) > max(PRECISE, significant(BANDS) * error)
        return cls.of(slope, len(views.rows)) if proved or force else None

    @classmethod
    def of(cls, slope: float, rows: int) -> Self:
        """Return the correction for this slope, with its note, on a detector with so many rows."""
        degrees = math.degrees(math.atan(slope))
        columns = abs(slope) * rows
        return cls(f"turned the views by {degrees:.2f}°, as the axis leans by {columns:.1f} columns", slope)

    def reach(self, views: Views) -> int:
        return math.ceil(abs(self.slope) * (views.bins + len(views.rows))) + SPLINE_REACH

    def apply(self, block: Block) -> None:
        """Rotate the views of a block. Rays that come from outside the detector get weight 0."""
        roll = np.arctan(self.slope)
        centre = [block.source.rows[-1] / 2 - block.rows.start, block.source.axis]
        rotation = np.array([[np.cos(roll), -np.sin(roll)], [np.sin(roll), np.cos(roll)]])
        offset = centre - rotation @ centre
        for view, weight in zip(block.values, block.weights, strict=True):
            view[...] = affine_transform(view, rotation, offset, mode="nearest")
            weight[...] = affine_transform(weight, rotation, offset, order=0, mode="grid-constant")


def _centres_of_rotation(views: Views) -> NDArray:
    """Return the row, the column and the doubt of the centre of rotation, `(bands, 3)`.

    Bands that show too little of the sample, or in which no centre is found, are left out.
    """
    seen = np.flatnonzero(views.seen)
    contrasts = views.each(lambda block: block.values.var(2), seen).mean(0)
    found = []
    for band in np.array_split(np.arange(len(contrasts)), BANDS):
        if not contrasts[band].mean() > SHADED * contrasts.max():
            continue
        sinogram = views.each(lambda block: block.values.mean(1), seen, range(band[0], band[-1] + 1))
        try:
            centre = measure_axis(sinogram, views.angles[seen], views.focus)
        except InputError:
            continue
        if np.isfinite(centre.doubt):
            found.append((np.average(band, weights=contrasts[band]), centre.column, centre.doubt))
    return np.reshape(found, (-1, 3))
