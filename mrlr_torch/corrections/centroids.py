"""Find where the sample lies in each view, from its profiles across and along the axis."""

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft, rfft, rfftfreq
from scipy.ndimage import gaussian_filter1d

from mrlr_torch.corrections.significance import CLEAR, spread
from mrlr_torch.scan.views import Block, Views

WIDTHS = np.geomspace(4, 1, 8)
"""Profiles are matched after Gaussians of these widths in turn, so that a large shift is found first."""

BANDS = 4
"""A view is averaged in this many bands of rows, and of bins."""


def bands_of(views: Views) -> list[NDArray]:
    """Return the profiles `(views, bands, bins)` and `(views, bands, rows)`.

    The last two bands of the latter are all even and all odd bins, which differ by noise alone.
    """
    count = min(BANDS, len(views.rows))

    def profiles(block: Block) -> NDArray:
        both = ([part.mean(axis) for part in np.array_split(block.values, count, axis)] for axis in (1, 2))
        halves = [block.values[..., first::2].mean(2) for first in (0, 1)]
        return np.concatenate([*(profile for each in both for profile in each), *halves], 1)

    across, along = np.split(views.each(profiles).astype(float), [count * views.bins], 1)
    return [across.reshape(len(views), count, -1), along.reshape(len(views), count + 2, -1)]


def slid(lines: NDArray, shifts: NDArray) -> NDArray:
    """Return `(views, ..., places)` with each view moved on by its shift. Beyond its ends it is mirrored."""
    size = lines.shape[-1]
    turns = np.exp(-2j * np.pi * shifts.reshape(-1, *[1] * (lines.ndim - 1)) * rfftfreq(2 * size))
    return irfft(rfft(np.concatenate([lines, lines[..., ::-1]], -1)) * turns)[..., :size]


def centres_of_mass(lines: NDArray) -> NDArray:
    """Return that of each of `(views, bins)`."""
    return lines @ np.arange(lines.shape[1]) / np.maximum(lines.sum(1), 1e-30)


def heights(along: NDArray) -> NDArray:
    """Return each view's place along the axis from those bands, or 0 if their noise hides it."""
    even = _matched(along[:, -2])
    odd = _matched(along[:, -1])
    return (even + odd) / 2 * (spread(even + odd) > CLEAR * spread(even - odd))


def _matched(lines: NDArray) -> NDArray:
    """Return how far on each of `(views, places)` lies from their usual course. Its level is free."""
    shifts = np.zeros(len(lines))
    for width in WIDTHS:
        aligned = gaussian_filter1d(slid(lines, -shifts), width, order=1, mode="nearest")
        usual = np.median(aligned, 0)
        margin = min(round(width + 2 * shifts.std()) + 1, lines.shape[1] // 4)
        inner = slice(margin, -margin)
        slope = np.gradient(usual)[inner]
        usual = usual[inner]
        slope = slope - usual * (usual @ slope) / (usual @ usual + 1e-30)  # its contrast is free too
        shifts -= (aligned[:, inner] @ slope / (slope @ slope + 1e-30)).clip(-width, width)
    return shifts
