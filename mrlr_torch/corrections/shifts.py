"""Move each view by the offset that its scanner has measured."""

import math

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections.centroids import bands_of, centres_of_mass, heights
from mrlr_torch.corrections.significance import FEWEST, significant
from mrlr_torch.numerics import TINY
from mrlr_torch.scan.views import Views

SIGN_ROWS = 16
"""This many further rows are read on either side, to see which way the sample shifts along the axis."""

MATCHING_RATIO = 2
"""The views confirm a list of shifts if they move by between 1 over this and this many times the list."""


def with_signs(views: Views, shifts: NDArray) -> NDArray:
    """Return the signs with which a scanner's list of shifts undoes the sample's shift in these views.

    Args:
        views: The views as they were measured.
        shifts: The listed rows and bins of each view, `(views, 2)`.

    Returns:
        -1, 0 or 1 for the rows, and the same for the bins. A sign is 0 if the views do not show the listed
        shifts, which then only move the image, or are not there.
    """
    across, along = bands_of(views)
    level = np.ones((len(views), 1))
    phases = views.angles[:, None] * [1, 2]
    sinusoids = np.hstack([level, np.cos(phases), np.sin(phases)])
    rows = heights(along) if len(views.rows) > FEWEST else level[:, 0]
    bins = centres_of_mass(across.mean(1))
    return np.array([_sign(shifts[:, 0], rows, level), _sign(shifts[:, 1], bins, sinusoids)])


def _sign(listed: NDArray, measured: NDArray, static: NDArray) -> float:
    """Return the sign with which listed shifts undo the measured positions, or 0 if the two do not match.

    The columns of `static` span the positions that a sample at rest could have. That part is ignored.
    """
    both = np.stack([listed, measured], 1)
    listed, measured = (both - static @ np.linalg.lstsq(static, both, rcond=None)[0]).T
    squares = listed @ listed + TINY
    slope = listed @ measured / squares
    standard_error = np.std(measured - slope * listed) / squares**0.5
    matches = abs(slope) > significant() * standard_error and 1 / MATCHING_RATIO < abs(slope) < MATCHING_RATIO
    return float(-np.sign(slope)) if matches else 0.0


def rows_to_read(rows: slice, shifts: NDArray | None, blur: float, height: int) -> slice:
    """Return the wanted rows together with all that the shifts, or a filter, bring into them.

    Args:
        rows: The wanted rows.
        shifts: The rows and bins by which each view is moved, `(views, 2)`, if any is.
        blur: How many rows the filter reaches.
        height: The number of rows on the detector.
    """
    reach = math.ceil(blur + (0 if shifts is None else np.abs(shifts[:, 0]).max()))
    return slice(max(rows.start - reach, 0), min(rows.stop + reach, height))


def shift_views(values: NDArray, weights: NDArray, shifts: NDArray) -> NDArray:
    """Move values and weights `(views, rows, bins)` by `(views, 2)` rows and bins, and return both stacked.

    The interpolation is linear and weighted, so that a dead pixel does not spread. Edges repeat.

    >>> shift_views(np.array([[[0.0, 2, 4]]]), np.ones((1, 1, 3)), np.array([[0, 0.5]]))[0]
    array([[[0., 1., 3.]]])
    """
    both = np.stack([np.where(weights > 0, values, 0) * weights, weights])
    for view, shift in enumerate(shifts):
        for axis, distance in zip((1, 2), shift.tolist(), strict=True):
            steps, share = divmod(distance, 1)
            sources = np.arange(both.shape[axis + 1]) - int(steps)
            near, far = (both[:, view].take(sources - n, axis, mode="clip") for n in (0, 1))
            both[:, view] = near + share * (far - near)
    both[0] /= np.where(both[1] > 0, both[1], 1)
    return both
