"""If a detector is rolled about the beam, the axis faces another column in each row."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import affine_transform

from mrlr_torch.corrections.axis import PRECISE, measure_axis
from mrlr_torch.corrections.base import Correction
from mrlr_torch.corrections.significance import SHADED, significant
from mrlr_torch.errors import InputError
from mrlr_torch.scan.views import Block, Views

BANDS = 8
"""The axis is found in each of this many bands of rows."""

SPLINE_REACH = 8
"""A cubic spline has forgotten an edge after this many rows."""


@dataclass(frozen=True, eq=False)
class Tilt(Correction, name="tilt"):
    """The axis leans by `slope` columns a row. The views are turned until it is upright."""

    needs_circle = True

    slope: float

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Self | None:
        if len(views.rows) < 2 * BANDS:
            return None
        seen = np.flatnonzero(views.seen)
        found = []
        strengths = views.each(lambda block: block.values.var(2), seen).mean(0)
        for band in np.array_split(np.arange(len(strengths)), BANDS):
            if strengths[band].mean() > SHADED * strengths.max():
                lines = views.each(lambda block: block.values.mean(1), seen, range(band[0], band[-1] + 1))
                try:
                    estimate = measure_axis(lines, views.angles[seen], views.focus)
                except InputError:
                    continue
                found.append((np.average(band, weights=strengths[band]), estimate.column, estimate.doubt))
        rows, columns, doubts = np.reshape([band for band in found if np.isfinite(band[2])], (-1, 3)).T
        if len(rows) < 3:
            return None
        slope, _ = line = np.polyfit(rows, columns, 1)
        error = max(np.median(doubts), np.abs(np.polyval(line, rows) - columns).max())
        proved = abs(slope) * np.ptp(rows) > max(PRECISE, significant(BANDS) * error)
        return cls.of(slope, len(views.rows)) if proved or force else None

    @classmethod
    def of(cls, slope: float, rows: int) -> Self:
        """Return this slope of a detector with so many rows."""
        degrees = math.degrees(math.atan(slope))
        columns = abs(slope) * rows
        return cls(f"turned the views by {degrees:.2f}°, as the axis leans by {columns:.1f} columns", slope)

    def reach(self, views: Views) -> int:
        return math.ceil(abs(self.slope) * (views.bins + len(views.rows))) + SPLINE_REACH

    def apply(self, block: Block) -> None:
        """What comes from outside the detector gets weight 0."""
        roll = np.arctan(self.slope)
        centre = [block.source.rows[-1] / 2 - block.rows.start, block.source.axis]
        turn = np.array([[np.cos(roll), -np.sin(roll)], [np.sin(roll), np.cos(roll)]])
        for view, weight in zip(block.values, block.weights, strict=True):
            view[...] = affine_transform(view, turn, centre - turn @ centre, mode="nearest")
            weight[...] = affine_transform(
                weight, turn, centre - turn @ centre, order=0, mode="grid-constant"
            )
