"""Turn detector counts into line integrals. Arrays are NumPy's."""

import numpy as np
from numpy.typing import NDArray

_DEAD_GAIN = 0.02
"""A pixel is dead if its response to the open beam is below this share of the median response."""

_AIR_VIEWS = 100
"""The level of air is measured in at most this many evenly spaced views."""

_AIR_PERCENTILE = 3
"""Air is at this percentile of the pixels' usual line integrals."""


def normalise(counts: NDArray, flat: NDArray | None, dark: NDArray | None) -> tuple[NDArray, NDArray]:
    """Return the transmission `(counts - dark) / (flat - dark)`, and a mask of its valid values.

    A pixel is dead if it hardly responds to the open beam. Without a flat, the gain is 1.
    """
    floor = 0 if dark is None else dark
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = np.ones(1, counts.dtype) if flat is None else np.nan_to_num(flat - floor, posinf=0)
        transmission = (counts - floor) / gain
    alive = gain > max(0, _DEAD_GAIN * np.median(gain))
    return transmission, alive & np.isfinite(transmission)


def minus_log(transmission: NDArray) -> tuple[NDArray, NDArray]:
    """Return the line integrals, and a mask of where the transmission is positive. Elsewhere they are 0."""
    positive = transmission > 0
    return -np.log(np.where(positive, transmission, 1)), positive


def bin_pixels(values: NDArray, weights: NDArray, factors: tuple[int, int]) -> tuple[NDArray, NDArray]:
    """Return weighted means and mean weights over blocks of `factors` rows and bins. Any rest is dropped.

    >>> bin_pixels(np.array([[1.0, 3, 5, np.nan, 9]]), np.array([[1.0, 1, 1, 0, 1]]), (1, 2))
    (array([[2., 5.]]), array([[1. , 0.5]]))
    """
    values = np.where(weights > 0, values, 0)
    if factors == (1, 1):
        return values, weights
    tall, wide = factors
    *leading, height, width = values.shape

    def mean(array: NDArray) -> NDArray:
        array = array[..., : height - height % tall, : width - width % wide]
        return array.reshape(*leading, height // tall, tall, width // wide, wide).mean((-3, -1))

    total = mean(values * weights)
    weight = mean(weights)
    return total / np.where(weight > 0, weight, 1), weight


def fill_masked(sinogram: NDArray, valid: NDArray) -> None:
    """Interpolate the invalid values of `(views, rows, bins)` in place, along bins or else along rows."""
    if valid.all():
        return
    known = valid.copy()
    for axis in (2, 1):
        lines = np.moveaxis(sinogram, axis, -1)
        marks = np.moveaxis(known, axis, -1)
        partly_known = marks.any(-1) & ~marks.all(-1)
        for line in zip(*np.nonzero(partly_known), strict=True):
            good = np.flatnonzero(marks[line])
            bad = np.flatnonzero(~marks[line])
            lines[line][bad] = np.interp(bad, good, lines[line][good])
            marks[line] = True


def air_level(sinogram: NDArray) -> float:
    """Return the line integral in the pixels that the object attenuates least."""
    usual = np.median(sinogram[:: 1 + len(sinogram) // _AIR_VIEWS], axis=0)
    return float(np.percentile(usual, _AIR_PERCENTILE))
