"""Tell jitter from motion in the views' positions: jitter is white noise, and motion is smooth in time."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from mrlr_torch.corrections.significance import significant
from mrlr_torch.numerics import TINY

MOST_VIEWS = 400
"""At most this many views are judged together, since the work grows with the cube of their number."""

TIME_SCALES = 6
"""This many time scales of the motion are tried, from twice the scan down to three views."""

MOTION_PENALTY = 8
"""A motion has to lower minus twice the log-likelihood by this much, as its scale and size were chosen."""

AMPLITUDES = np.r_[0, np.geomspace(1e-2, 1e7, 37)]
"""The variance of the motion is tried at these multiples of the variance of the white part."""

SLOW_CYCLES = 1 / 8
"""Frequencies of fewer cycles a view than this have gone to the motion, so they need not be white."""


def white_part(positions: NDArray, times: NDArray, angles: NDArray | None) -> tuple[NDArray, float]:
    """Return the part of the views' positions that no smooth motion explains.

    Args:
        positions: Where each view shows the sample, in bins or rows.
        times: When each view was taken.
        angles: The views' angles in radians if the positions lie across the axis, where a view sees only the
            component of a motion across its rays. None for positions along the axis.

    Returns:
        The white part of each position, and an offset of them all if no motion could have made it, or else 0.
    """
    blocks = np.array_split(np.arange(len(positions)), -(-len(positions) // MOST_VIEWS))
    parts = [_of_block(positions[own], times[own], None if angles is None else angles[own]) for own in blocks]
    offset = parts[0][1] if len(parts) == 1 else 0.0
    return np.concatenate([white for white, _ in parts]), offset


def _of_block(positions: NDArray, times: NDArray, angles: NDArray | None) -> tuple[NDArray, float]:
    """Return `white_part` for views that are few enough to be judged together."""
    static = np.ones((len(positions), 1))  # its columns span the positions of a sample at rest
    if angles is not None:
        static = np.column_stack([static, np.cos(angles), np.sin(angles)])
    motion, noise_variance = _likeliest_motion(positions, times, angles, static)
    weights = np.linalg.inv(np.eye(len(positions)) + motion)
    covariance = np.linalg.pinv(static.T @ (weights @ static))
    factors = covariance @ static.T @ weights @ positions
    white = weights @ (positions - static @ factors)

    without_motion = np.linalg.pinv(static.T @ static)
    variance_from_motion = noise_variance * (covariance[0, 0] - without_motion[0, 0])
    is_offset = angles is not None and factors[0] ** 2 > significant() ** 2 * variance_from_motion
    return white, float(factors[0]) if is_offset else 0.0


def _likeliest_motion(
    positions: NDArray, times: NDArray, angles: NDArray | None, static: NDArray
) -> tuple[NDArray, float]:
    """Model the motion as a Gaussian process, whose time scale and size are the likeliest of a few.

    Returns:
        The motion's covariance `(views, views)` over the variance of the white part, and that variance.
    """
    angle_kernels = [np.ones(())]
    if angles is not None:
        cosines = np.cos(angles - angles[:, None])
        angle_kernels = [cosines, np.exp(cosines - 1)]  # the second allows for perspective and deformation
    free = null_space(static.T)
    lags = np.abs(times - times[:, None])
    least_cost = np.inf
    for scale in np.geomspace(2 * np.ptp(times), 3 * np.median(np.diff(times)), TIME_SCALES):
        for angle_kernel in angle_kernels:
            kernel = (1 + lags / scale) * np.exp(-lags / scale) * angle_kernel
            eigenvalues, modes = np.linalg.eigh(free.T @ kernel @ free)
            variances = 1 + AMPLITUDES[:, None] * eigenvalues.clip(min=0)
            power = ((positions @ free @ modes) ** 2 / variances).mean(1) + TINY
            costs = len(eigenvalues) * np.log(power) + np.log(variances).sum(1)
            costs += MOTION_PENALTY * (AMPLITUDES > 0)
            best = costs.argmin()
            if costs[best] < least_cost:
                least_cost = costs[best]
                likeliest = AMPLITUDES[best] * kernel, power[best]
    return likeliest


def is_white(values: NDArray) -> bool:
    """Return whether the power of a series is spread over all frequencies, and not gathered about one."""
    power = np.abs(np.fft.rfft(values)[int(SLOW_CYCLES * len(values)) :]) ** 2
    return bool(np.median(power) / np.log(2) > power.mean() * np.exp(-significant() / len(power) ** 0.5))
