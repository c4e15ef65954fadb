"""Moving each view by the offset that its scanner has measured."""

import math

import numpy as np
from numpy.typing import NDArray


def rows_to_read(rows: slice, shifts: NDArray | None, blur: float, height: int) -> slice:
    """`rows`, and those that the shifts, or a filter that reaches `blur` rows, bring into them."""
    reach = math.ceil(blur + (0 if shifts is None else np.abs(shifts[:, 0]).max()))
    return slice(max(rows.start - reach, 0), min(rows.stop + reach, height))


def shift_views(values: NDArray, weights: NDArray, shifts: NDArray) -> NDArray:
    """The values and weights of `(views, rows, bins)`, stacked, moved by `(views, 2)` rows and bins.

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
