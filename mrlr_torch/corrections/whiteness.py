"""Tell chance from motion in the views' places: the one is white, and the other smooth in time."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from mrlr_torch.corrections.significance import FEWEST, significant

BLOCK = 400
"""At most this many views are judged together, since the work grows with the cube of their number."""

TIME_SCALES = 6
"""This many time scales of the motion are tried, from twice the scan down to three views."""

PRICE = 8
"""Any motion has to lower minus twice the log-likelihood by this, as its scale and size were chosen."""

AMPLITUDES = np.r_[0, np.geomspace(1e-2, 1e7, 37)]
"""The variance of the motion is tried at these multiples of that of the white part."""


def white_part(places: NDArray, times: NDArray, angles: NDArray | None) -> tuple[NDArray, float]:
    """Return what no motion explains of these places, and any offset of them all that none could feign.

    With `angles` they lie across the axis, where a view sees the component of a motion across its rays.
    """
    blocks = np.array_split(np.arange(len(places)), -(-len(places) // BLOCK))
    parts = [_of_block(places[own], times[own], None if angles is None else angles[own]) for own in blocks]
    return np.concatenate([white for white, _ in parts]), parts[0][1] if len(parts) == 1 else 0.0


def _of_block(places: NDArray, times: NDArray, angles: NDArray | None) -> tuple[NDArray, float]:
    """The motion is a Gaussian process, whose time scale and size are the likeliest of a few."""
    still = np.ones((len(places), 1))
    views = [np.ones(())]
    if angles is not None:
        still = np.column_stack([still, np.cos(angles), np.sin(angles)])
        cosines = np.cos(angles - angles[:, None])
        views = [cosines, np.exp(cosines - 1)]  # the second allows for perspective and for changes of shape
    free = null_space(still.T)
    apart = np.abs(times - times[:, None])
    best = (np.inf, np.zeros(()))
    for scale in np.geomspace(2 * np.ptp(times), 3 * np.median(np.diff(times)), TIME_SCALES):
        for view in views:
            kernel = (1 + apart / scale) * np.exp(-apart / scale) * view
            sizes, modes = np.linalg.eigh(free.T @ kernel @ free)
            variances = 1 + AMPLITUDES[:, None] * sizes.clip(min=0)
            power = ((places @ free @ modes) ** 2 / variances).mean(1) + 1e-30
            costs = len(sizes) * np.log(power) + np.log(variances).sum(1) + PRICE * (AMPLITUDES > 0)
            if costs.min() < best[0]:
                best = (costs.min(), AMPLITUDES[costs.argmin()] * kernel)
                noise = power[costs.argmin()]
    weights = np.linalg.inv(np.eye(len(places)) + best[1])
    errors, least = (np.linalg.pinv(still.T @ each) for each in (weights @ still, still))
    factors = errors @ still.T @ weights @ places
    feigned = significant() ** 2 * noise * (errors[0, 0] - least[0, 0])
    offset = factors[0] * (angles is not None and factors[0] ** 2 > feigned)
    return weights @ (places - still @ factors), float(offset)


def is_white(values: NDArray) -> bool:
    """Return whether their power is spread over all frequencies, and not gathered about a period."""
    power = np.abs(np.fft.rfft(values)[len(values) // FEWEST :]) ** 2  # the slowest have gone to the motion
    return bool(np.median(power) / np.log(2) > power.mean() * np.exp(-significant() / len(power) ** 0.5))
