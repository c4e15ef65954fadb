"""All corrections remove only what no object could have made, and what noise could not.

Each correction looks for something that matter cannot do, and measures it against the noise with the limits
here. What an object could have made too is left alone, and is reported as a doubt.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri, stdtrit

from mrlr_torch.scan.base import MEDIAN_DEVIATION

FALSE_ALARM = 3e-4
"""Noise alone passes a test with this chance, so all tests together disturb about one scan in 500."""

HARMLESS = 0.004
"""This share of the sample's shadow changes a frame's total by about 1%. Smaller flaws are left."""

VISIBLE = 0.1
"""Views that are misplaced by fewer bins than this blur no edge, and are left."""

SHADED = 0.05
"""A ray or a row that has less than this share of the sample's shadow shows nothing of it."""

CLEAR = 2.0
"""A finding is clear at this many times an error whose distribution is not known, such as a model's."""

FEWEST = 8
"""With fewer views or bins than this, nothing can be called usual."""


def spread(values: NDArray, axis: int | None = None) -> NDArray:
    """Return the standard deviation of values about 0, from their median, so that outliers do not count."""
    return np.median(np.abs(values), axis) / MEDIAN_DEVIATION


def significant(tests: float = 1, freedom: float = math.inf) -> float:
    """Return the standard deviations that noise reaches in none of so many tests.

    The noise has been measured with so many degrees of `freedom`.

    >>> round(significant(), 1), round(significant(100), 1)
    (3.4, 4.5)
    """
    return float(-stdtrit(freedom, FALSE_ALARM / max(tests, 1)))


def significant_power(values: float) -> float:
    """Return the mean square that so many values of noise with variance 1 do not reach."""
    return float(chdtri(max(values, 1), FALSE_ALARM) / max(values, 1))
