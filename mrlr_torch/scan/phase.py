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
"""A Gaussian with this share of a period as its width quiets the noise and keeps a breath's shape."""

SHORTEST = 0.5
"""Peaks that are closer than this share of the usual cycle are one."""

LONGEST = 1.75
"""A gap of more usual cycles than this hides a peak, which is that of motion along the rays."""

PROMINENCE = 0.6
"""A peak stands out by this many local standard deviations. One is a third of a usual breath's depth."""

SKEWED = 0.25
"""A sine of uneven depth has less skewness than this, and a breath with its pause has twice as much."""

CORRELATED = 0.5
"""With a lower correlation than this, the attenuation does not follow the motion."""


def require_phase(phase: Tensor) -> None:
    """Refuse values outside [0, 1)."""
    if not (inside := (phase >= 0) & (phase < 1)).all():
        raise InputError(
            f"a phase must lie in [0, 1), but one is {float(phase[~inside][0]):g}; "
            "give fractions of a cycle, not percent, degrees or radians"
        )


def find_phase(views: Views) -> NDArray:
    """Return the phase of each view. It runs evenly from one end-inhale to the next."""
    from mrlr_torch.scan.breathing import find_breathing  # SciPy takes a while to import

    found = find_breathing(views)
    times = views.times
    signal = found.signal - _blurred(found.signal, found.period)
    sign, origin = _inhaling(signal, found.attenuation, found.period)
    peaks = _peaks(sign * signal, found.period)
    lengths = np.diff(peaks)
    log.info(
        "found the phase: %.1f cycles of %.1f to %.1f views, with %.0f%% of the signal; phase 0 is at %s",
        *(len(signal) / lengths.mean(), lengths.min(), lengths.max(), 100 * found.clarity, origin),
    )
    if found.circles:
        log.warning(
            "the matter seems to go round, which makes its phase slip by a cycle in each turn of the scan; "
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
    """Smooth and of the same size throughout, however well each angle shows the motion."""
    smooth = _blurred(signal, SMOOTHING * period)
    return smooth / np.sqrt(_blurred(smooth**2, period))


def _inhaling(signal: NDArray, attenuation: NDArray, period: float) -> tuple[float, str]:
    """Return the sign that makes a signal about 0 peak at end-inhale, and what tells it."""
    power = np.mean(signal[1:] * signal[:-1])  # without that of the noise
    if abs(third := np.mean(signal**3)) > SKEWED * abs(power) ** 1.5:
        return np.sign(third), "end-inhale, taken as the extreme at which the motion stays for less time"
    overlap = signal @ attenuation
    if abs(overlap) > CORRELATED * np.linalg.norm(signal) * np.linalg.norm(attenuation):
        return -np.sign(overlap), "end-inhale, taken as the extreme at which the views attenuate least"
    first = min((1, -1), key=lambda sign: _peaks(sign * signal, period)[0])
    return first, "the extreme that the scan reaches first, since nothing tells inhaling from exhaling"


def _peaks(signal: NDArray, period: float) -> NDArray:
    """Return the instant of each cycle's peak, between the views."""
    from scipy.signal import find_peaks

    signal = _levelled(signal, period)
    floor = signal.min()  # beyond the ends, so that a peak near one stands out
    at = find_peaks(np.r_[floor, signal, floor], distance=SHORTEST * period, prominence=PROMINENCE)[0] - 1
    at = at[(at > 0) & (at < len(signal) - 1)]
    before = signal[at - 1]
    top = signal[at]
    after = signal[at + 1]
    peaks = at + (after - before) / (2 * (2 * top - before - after))
    filled = [
        np.linspace(a, b, round((b - a) / period) if b - a > LONGEST * period else 1, endpoint=False)
        for a, b in pairwise(peaks)
    ]
    return np.concatenate([*filled, peaks[-1:]])
