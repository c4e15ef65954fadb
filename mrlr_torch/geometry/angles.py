"""Tell whether angles are in the unit that they are taken for, and how far they have turned."""

import math

import numpy as np
from numpy.typing import NDArray

_TURN = 6.4
"""One turn in radians, and a little more."""

_GOLDEN = math.pi * (3 - math.sqrt(5))
"""The golden angle in radians, which is all but the round number 2.4."""

_EVEN_STEPS = 0.1
"""Angles grow evenly if none is off a steady rate by more than this share of a step."""

_ROUND_PARTS = 20
"""Angles are round if they lie on a grid that has this many parts to a unit, as those set by people do."""

_ROUND_TOLERANCE = 0.01
"""A round angle may be off that grid by this share of one part."""

_SPAN_DEVIATIONS = 10
"""The span of uneven angles may miss 180 or 360 by this many standard deviations of their steps."""

_MAX_SPAN_MISS_DEG = 5
"""However uneven the angles are, their span may miss 180 or 360 by no more than this."""


def turned(angles_rad: NDArray) -> NDArray:
    """Return each view's turn since the first, in radians. Angles that wrap after each turn are unwrapped."""
    steps = np.diff(angles_rad)
    monotonic = (steps >= 0).all() or (steps <= 0).all()
    return (angles_rad if monotonic else np.unwrap(angles_rad)) - angles_rad[0]


def are_even(turn: NDArray, times: NDArray) -> bool:
    """Return whether the `turn` since the first view grows at one rate with the `times`, counted in views."""
    rate = turn[-1] / max(times[-1] - times[0], 1)
    return bool(np.abs(turn - rate * (times - times[0])).max() < _EVEN_STEPS * abs(rate))


def gaps_after(angles: NDArray) -> NDArray:
    """Return the turn from each of these sorted angles to the next one round the circle."""
    return np.diff(angles, append=angles[0] + 2 * np.pi)


def look_like_degrees(angles: NDArray) -> bool:
    """Tell whether angles that are taken for radians look like degrees.

    They do if they span more than 2π, and are round numbers or spread over 180 or 360.
    """
    span = np.ptp(angles)
    steps = np.diff(np.unique(angles))
    if span < _TURN or _are_round(np.rad2deg(angles)):
        return False
    goldens = (angles - angles.min()) / _GOLDEN
    if np.allclose(goldens, goldens.round(), rtol=3e-6, atol=1e-5):  # 2.4 is off by five times as much
        return False
    misses = np.subtract.outer([span, span + steps.mean(), span + np.median(steps)], [180, 360])
    # The ends are as uncertain as the steps, but views left out of even steps do not count.
    multiples = steps / steps.min()
    even = np.abs(multiples - multiples.round()).max() < 1e-6
    leeway = 0 if even else min(_SPAN_DEVIATIONS * steps.std(), _MAX_SPAN_MISS_DEG)
    return _are_round(angles) or bool(np.abs(misses).min() < 1e-3 + leeway)


def look_like_radians(angles: NDArray, stated: bool) -> bool:
    """Tell whether angles that are taken for degrees look like radians.

    They do if they span no more than about 2π, or are round only once converted to degrees. If the unit was
    `stated` to be degrees, round angles are believed.
    """
    if _are_round(angles):
        return not stated and bool(np.ptp(angles) < _TURN)
    return len(np.unique(angles)) > 2 and (bool(np.ptp(angles) < _TURN) or _are_round(np.rad2deg(angles)))


def _are_round(angles: NDArray) -> bool:
    """Tell whether there are three or more different angles, and all differ by round numbers."""
    parts = _ROUND_PARTS * (np.unique(angles) - angles.min())
    return len(parts) > 2 and bool(np.abs(parts - parts.round()).max() < _ROUND_TOLERANCE)


def usual_step(angles_rad: NDArray) -> float:
    """Return the median turn from one view to the next, or 0 for a single view."""
    return float(np.median(np.abs(np.diff(turned(angles_rad))))) if len(angles_rad) > 1 else 0.0
