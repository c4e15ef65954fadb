"""The limits by which a correction tells a flaw of the scan from noise, and from the sample.

A correction removes only what no object could have made, and what noise could not. So each one looks for
something that an object cannot do, and measures it against the noise with the limits here. What an object
could have made too is left alone, and is reported as a doubt.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri, stdtrit

from mrlr_torch.scan.base import MEDIAN_DEVIATION

FALSE_ALARM = 3e-4
"""Noise alone passes a test with this chance, so all tests together disturb about one scan in 500."""

HARMLESS = 0.004
"""A flaw of this share of the projection's peak changes a frame's total by about 1%. Less is left alone."""

VISIBLE = 0.1
"""Views that are misplaced by fewer bins than this blur no edge, and are left."""

SHADED = 0.05
"""A ray or a row that has less than this share of the projection's peak shows nothing of the sample."""

CLEAR = 2.0
"""A finding is clear at this many times its standard error, where the error's distribution is not known."""

FEWEST = 8
"""The least number of views or other samples from which a statistic is taken."""


def spread(values: NDArray, axis: int | None = None) -> NDArray:
    """Return the standard deviation of values about 0, from their median size, so that outliers do not count.

    Args:
        values: Samples whose mean is taken to be 0.
        axis: The axis along which the samples lie. The default is all of them.
    """
    return np.median(np.abs(values), axis) / MEDIAN_DEVIATION


def significant(tests: float = 1, freedom: float = math.inf) -> float:
    """Return the number of standard deviations that noise exceeds only with the chance `FALSE_ALARM`.

    Args:
        tests: The chance is for any of so many tests together.
        freedom: The degrees of freedom with which the standard deviation was measured.

    >>> round(significant(), 1), round(significant(100), 1)
    (3.4, 4.5)
    """
    return float(-stdtrit(freedom, FALSE_ALARM / max(tests, 1)))


def significant_power(values: float) -> float:
    """Return the mean square that noise of variance 1 exceeds only with the chance `FALSE_ALARM`.

    Args:
        values: The number of independent values that the mean is taken over.
    """
    return float(chdtri(max(values, 1), FALSE_ALARM) / max(values, 1))
