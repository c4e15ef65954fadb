"""Move each view by the offset that its scanner has measured."""

import math

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections.centroids import bands_of, centres_of_mass, heights
from mrlr_torch.corrections.significance import FEWEST, significant
from mrlr_torch.scan.views import Views

SIGN_ROWS = 16
"""This many rows on either side show which way a sample drifts."""


def with_signs(views: Views, shifts: NDArray) -> NDArray:
    """Return the factors on a list of shifts in rows and bins that undo the drift of these views.

    A factor is 0 if the views do not show that drift. It then only moves the image, or is not there.
    """
    across, along = bands_of(views)
    ones = np.ones((len(views), 1))
    waves = views.angles[:, None] * [1, 2]
    places = (
        heights(along) if len(views.rows) > FEWEST else ones[:, 0],
        centres_of_mass(across.mean(1)),
    )
    signs = np.zeros(2)
    for axis, still in enumerate([ones, np.hstack([ones, np.cos(waves), np.sin(waves)])]):
        both = np.stack([shifts[:, axis], places[axis]], 1)
        listed, found = (both - still @ np.linalg.lstsq(still, both, rcond=None)[0]).T
        slope = listed @ found / (size := listed @ listed + 1e-30)
        error = np.std(found - slope * listed) / size**0.5
        signs[axis] = -np.sign(slope) * (abs(slope) > significant() * error and 1 / 2 < abs(slope) < 2)
    return signs


def rows_to_read(rows: slice, shifts: NDArray | None, blur: float, height: int) -> slice:
    """Return `rows`, and those that the shifts, or a filter that reaches `blur` rows, bring into them."""
    reach = math.ceil(blur + (0 if shifts is None else np.abs(shifts[:, 0]).max()))
    return slice(max(rows.start - reach, 0), min(rows.stop + reach, height))


def shift_views(values: NDArray, weights: NDArray, shifts: NDArray) -> NDArray:
    """Move the stacked values and weights of `(views, rows, bins)` by `(views, 2)` rows and bins.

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
