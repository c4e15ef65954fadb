"""A detector that is rolled about the beam, so that the axis faces another column in each row."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import affine_transform

from mrlr_torch.corrections.axis import measure_axis
from mrlr_torch.corrections.views import Views
from mrlr_torch.errors import InputError

BANDS = 8
"""Of rows. The axis is found in each."""

FAINT = 0.05
"""A band whose views vary less than this, compared with the strongest band's, shows only noise."""

HARMLESS = 0.5
"""Bins between the highest and the lowest band."""

CLEAR = 4.0
"""That shift must be this many times what the bands' columns are uncertain by, or off a straight line."""


def remove_tilt(views: Views) -> str | None:
    """Turn the views until the axis is upright, and say by how much; None if it is."""
    rows = views.values.shape[1]
    if (slope := find_slope(views)) is None:
        return None
    straighten(views.values, views.valid, slope, ((rows - 1) / 2, views.axis))
    return describe_slope(slope, rows)


def straighten(values: NDArray, weights: NDArray, slope: float, centre: tuple[float, float]) -> None:
    """Turn `(views, rows, bins)` in place about a row and column. What comes from outside gets weight 0."""
    roll = np.arctan(slope)
    turn = np.array([[np.cos(roll), -np.sin(roll)], [np.sin(roll), np.cos(roll)]])
    shift = np.array(centre) - turn @ centre
    for number, (view, weight) in enumerate(zip(values, weights, strict=True)):
        values[number] = affine_transform(view, turn, shift, mode="nearest")
        weights[number] = affine_transform(weight, turn, shift, order=0, mode="grid-constant")


def describe_slope(slope: float, rows: int) -> str:
    degrees = np.rad2deg(np.arctan(slope))
    return f"turned the views by {degrees:.2f}°, as the axis leans by {abs(slope) * rows:.1f} columns"


def find_slope(views: Views) -> float | None:
    """Columns a row, if the bands agree on one."""
    if views.values.shape[1] < 2 * BANDS:
        return None
    values, angles = views.values[views.seen], views.angles[views.seen]
    strengths, found = values.var(2).mean(0), []
    for band in np.array_split(np.arange(len(strengths)), BANDS):
        if strengths[band].mean() > FAINT * strengths.max():
            try:
                estimate = measure_axis(values[:, band].mean(1), angles, views.focus)
            except InputError:
                continue
            found.append((np.average(band, weights=strengths[band]), estimate.column, estimate.doubt))
    rows, columns, doubts = np.reshape([band for band in found if np.isfinite(band[2])], (-1, 3)).T
    if len(rows) < 3:
        return None
    line = np.polyfit(rows, columns, 1)
    error = max(np.median(doubts), np.abs(np.polyval(line, rows) - columns).max())
    return float(line[0]) if abs(line[0]) * np.ptp(rows) > max(HARMLESS, CLEAR * error) else None
