"""Find each view's phase in a periodic motion."""

import logging
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.scan.views import Views

log = logging.getLogger(__name__)

SMOOTHING = 0.08
"""The width of the Gaussian that quiets the noise and keeps a breath's shape, as a share of a period."""

SHORTEST_CYCLE = 0.5
"""Peaks that are closer than this share of the usual period count as one."""

LONGEST_CYCLE = 1.75
"""A gap of more usual periods than this hides a peak, at which the motion ran along the rays."""

PROMINENCE = 0.6
"""A peak stands out by this many local standard deviations, each a third of a usual breath's depth."""

SKEWED = 0.25
"""A sine of uneven depth has less skewness than this, and a breath with its pause has twice as much."""

CORRELATED = 0.5
"""With a lower correlation than this, the attenuation does not follow the motion."""


def require_phase(phase: Tensor) -> None:
    """Refuse a phase outside [0, 1)."""
    inside = (phase >= 0) & (phase < 1)
    if not inside.all():
        raise InputError(
            f"a phase must lie in [0, 1), but one is {float(phase[~inside][0]):g}; "
            "give fractions of a cycle, not percent, degrees or radians"
        )


def find_phase(views: Views) -> NDArray:
    """Return the phase of each view, in [0, 1), which runs evenly from one end-inhale to the next."""
    from mrlr_torch.scan.breathing import find_breathing  # SciPy takes a while to import

    found = find_breathing(views)
    times = views.times
    signal = found.signal - _blurred(found.signal, found.period)
    sign, origin = _inhaling(signal, found.attenuation, found.period)
    peaks = _peaks(sign * signal, found.period)
    lengths = np.diff(peaks)
    log.info(
        "found the phase: %.1f cycles of %.1f to %.1f views, with %.0f%% of the signal; phase 0 is at %s",
        len(signal) / lengths.mean(),
        lengths.min(),
        lengths.max(),
        100 * found.clarity,
        origin,
    )
    if found.circles:
        log.warning(
            "the sample seems to go round, which makes its phase slip by a cycle in each turn of the scan; "
            "the views cannot tell which way, so give the phase with --phase FILE"
        )
    instants = times - times[0]
    cycle = (np.searchsorted(peaks, instants) - 1).clip(0, len(lengths) - 1)
    return wrapped(torch.from_numpy((instants - peaks[cycle]) / lengths[cycle])).numpy()


def wrapped(phase: Tensor) -> Tensor:
    """Return the phase in [0, 1) and in single precision, in which a phase just under 1 rounds to 1."""
    return (phase % 1).float() % 1


def _blurred(signal: NDArray, width: float) -> NDArray:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(signal, width)


def _levelled(signal: NDArray, period: float) -> NDArray:
    """Return the signal smoothed, and scaled to one size throughout, however well each angle shows it."""
    smooth = _blurred(signal, SMOOTHING * period)
    return smooth / np.sqrt(_blurred(smooth**2, period))


def _inhaling(signal: NDArray, attenuation: NDArray, period: float) -> tuple[float, str]:
    """Return the sign that makes a zero-mean signal peak at end-inhale, and how it was told, for the log."""
    power = np.mean(signal[1:] * signal[:-1])  # without that of the noise
    third_moment = np.mean(signal**3)
    if abs(third_moment) > SKEWED * abs(power) ** 1.5:
        return np.sign(
            third_moment
        ), "end-inhale, taken as the extreme at which the motion stays for less time"
    overlap = signal @ attenuation
    if abs(overlap) > CORRELATED * np.linalg.norm(signal) * np.linalg.norm(attenuation):
        return -np.sign(overlap), "end-inhale, taken as the extreme at which the views attenuate least"
    first = min((1, -1), key=lambda sign: _peaks(sign * signal, period)[0])
    return first, "the extreme that the scan reaches first, since nothing tells inhaling from exhaling"


def _peaks(signal: NDArray, period: float) -> NDArray:
    """Return the time of each cycle's peak, counted in views, to a fraction of a view."""
    from scipy.signal import find_peaks

    signal = _levelled(signal, period)
    floor = signal.min()  # beyond the ends, so that a peak near one stands out
    padded = np.r_[floor, signal, floor]
    at = find_peaks(padded, distance=SHORTEST_CYCLE * period, prominence=PROMINENCE)[0] - 1
    at = at[(at > 0) & (at < len(signal) - 1)]
    before = signal[at - 1]
    top = signal[at]
    after = signal[at + 1]
    peaks = at + (after - before) / (2 * (2 * top - before - after))  # the vertex of a parabola
    filled = []
    for peak, following in pairwise(peaks):
        gap = following - peak
        cycles = round(gap / period) if gap > LONGEST_CYCLE * period else 1
        filled.append(np.linspace(peak, following, cycles, endpoint=False))
    return np.concatenate([*filled, peaks[-1:]])
