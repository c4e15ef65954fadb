"""Tell whether angles are in the unit that they are taken for, and how far they have turned."""

import math

import numpy as np
from numpy.typing import NDArray

_TURN = 6.4  # one turn in radians, and a little more
_GOLDEN = math.pi * (3 - math.sqrt(5))  # in radians, all but the round number 2.4


def turned(angles_rad: NDArray) -> NDArray:
    """Return the turn since the first view. Angles that start again after each turn are counted on."""
    steps = np.diff(angles_rad)
    return (angles_rad if (steps >= 0).all() or (steps <= 0).all() else np.unwrap(angles_rad)) - angles_rad[0]


def are_even(turn: NDArray, times: NDArray) -> bool:
    """Return whether these angles grow at one rate, to within a tenth of a step."""
    rate = turn[-1] / max(times[-1] - times[0], 1)
    return bool(np.abs(turn - rate * (times - times[0])).max() < abs(rate) / 10)


def gaps_after(angles: NDArray) -> NDArray:
    """Return the turn from each of these sorted angles to the next one round the circle."""
    return np.diff(angles, append=angles[0] + 2 * np.pi)


def look_like_degrees(angles: NDArray) -> bool:
    """Tell whether angles pass one turn in radians, and are round numbers or spread over 180 or 360."""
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
    return _are_round(angles) or bool(np.abs(misses).min() < 1e-3 + (0 if even else min(10 * steps.std(), 5)))


def look_like_radians(angles: NDArray, stated: bool) -> bool:
    """Tell whether angles stay within 2π, or are round only once converted. Degrees may be `stated`."""
    if _are_round(angles):
        return not stated and bool(np.ptp(angles) < _TURN)
    return len(np.unique(angles)) > 2 and (bool(np.ptp(angles) < _TURN) or _are_round(np.rad2deg(angles)))


def _are_round(angles: NDArray) -> bool:
    """Tell whether three or more angles all lie on a grid of twentieths, as degrees set by people do."""
    twentieths = 20 * (np.unique(angles) - angles.min())
    return len(twentieths) > 2 and bool(np.abs(twentieths - twentieths.round()).max() < 0.01)


def usual_step(angles_rad: NDArray) -> float:
    """Return the median turn from one view to the next, or 0 for a single view."""
    return float(np.median(np.abs(np.diff(turned(angles_rad))))) if len(angles_rad) > 1 else 0.0
