"""Find the pixels that a detector marks as dead with a fixed value, whatever that value is."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mrlr_torch.corrections.significance import CLEAR, FEWEST, spread

SAMPLED_VIEWS = 12
"""A marked pixel has the same value in this many views, spread over the scan."""

OUT_OF_RANGE = 10
"""A fixed value that is this many times the largest measurement is none itself, even beside a sample that
lets little through."""

_ALONG_ROWS = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]])
"""The neighbourhood that joins pixels into runs along a row."""


def marked_pixels(views: NDArray) -> NDArray[np.bool_]:
    """Return a mask `(rows, bins)` of the pixels whose stored value is a marker, and no measurement.

    A marker never changes. But neither does saturated or clipped air, nor what is concentric with the axis in
    a simulation without noise. So a marker also has to be far outside the range of the other values, or be a
    step that stands out from changing pixels on both sides. A pixel that is never finite is marked too.

    Args:
        views: The stored values of some views, `(views, rows, bins)`.
    """
    marked = ~np.isfinite(views).any(0)
    if len(views) < FEWEST or marked.all():
        return np.zeros_like(marked)
    fixed = (views == views[0]).all(0) & ~marked
    live = ~fixed & np.isfinite(views).all(0)
    if not (fixed.any() and live.any()):
        return marked
    steps = _steps(views, fixed, live)
    sizes = np.abs(np.where(fixed, views[0], 0).astype(float))
    largest = float(np.abs(views[:, live]).max())
    for size in np.unique(sizes[~steps]):  # the rim of a concentric sample leads up to the value of air
        if largest < size <= OUT_OF_RANGE * largest:
            largest = size
    return marked | steps | (sizes > OUT_OF_RANGE * largest)


def _steps(views: NDArray, fixed: NDArray, live: NDArray) -> NDArray:
    """Mark the runs of one fixed value that are clearly above, or below, the live pixel at each end."""
    steps = np.zeros_like(fixed)
    for rows, bins in ndimage.find_objects(ndimage.label(fixed, _ALONG_ROWS)[0]):
        row = rows.start
        ends = [bins.start - 1, bins.stop]
        if ends[0] < 0 or ends[1] == fixed.shape[1] or not live[row, ends].all():
            continue
        values = views[0, row, bins].astype(float)
        beside = views[:, row, ends].astype(float)
        heights = values[[0, -1]] - np.median(beside, 0)
        is_outside_all = (values[0] > beside).all() or (values[0] < beside).all()
        is_clear = (np.abs(heights) > CLEAR * spread(beside - np.median(beside, 0), 0)).all()
        steps[row, bins] = np.ptp(values) == 0 and is_outside_all and is_clear
    return steps
